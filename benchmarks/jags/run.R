# One timed run: Rscript run.R JOB, where JOB is a JSON file with the model's text, its data and the
# lengths of its chains. It prints the CPU time and the draws.
suppressMessages(library(rjags))
job <- jsonlite::fromJSON(commandArgs(TRUE)[1])
starts <- lapply(seq_len(job$chains), function(i) {
  c(job$start, .RNG.name = "base::Mersenne-Twister", .RNG.seed = 100 * job$seed + i)
})

cpu <- function() sum(proc.time()[1:2])
# Each case uses only some of the data, about which JAGS would warn.
model <- suppressWarnings(jags.model(textConnection(job$text), job$data, starts, job$chains, n.adapt = 0, quiet = TRUE))
began <- cpu()
invisible(adapt(model, job$warmup, end.adaptation = TRUE, progress.bar = "none"))
draws <- jags.samples(model, job$monitored, job$iterations, job$thin, progress.bar = "none")
seconds <- cpu() - began
cat(jsonlite::toJSON(list(seconds = seconds, draws = lapply(draws, function(x) aperm(unclass(x)))), digits = 7, auto_unbox = TRUE))
