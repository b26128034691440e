# One timed run: Rscript albacore.R MODEL JOB, where JOB is JSON. It prints the CPU time and the draws.
suppressMessages(library(rjags))
arguments <- commandArgs(TRUE)
job <- jsonlite::fromJSON(arguments[2])

# Both give the same posterior. JAGS moves one node at a time, and q and K trade off, so it mixes much
# better in log(qK). That is then flat, and a Poisson zero supplies the rest of the gamma density.
forms <- list(
  published = "per_q ~ dgamma(0.001, 0.001) T(0.5, 100); level <- log(K / per_q)",
  tuned = "level ~ dunif(log(K / 100), log(K / 0.5)); per_q <- K / exp(level)
           zero ~ dpois(0.001 * (per_q - log(per_q)))"
)
text <- sub("CATCHABILITY", forms[[job$form]], paste(readLines(arguments[1]), collapse = "\n"))
data <- c(job$data, if (job$form == "tuned") list(zero = 0))
starts <- lapply(seq_len(job$chains), function(i) {
  c(job$start, .RNG.name = "base::Mersenne-Twister", .RNG.seed = 100 * job$seed + i)
})

cpu <- function() sum(proc.time()[1:2])
model <- jags.model(textConnection(text), data, starts, job$chains, n.adapt = 0, quiet = TRUE)
began <- cpu()
invisible(adapt(model, job$warmup, end.adaptation = TRUE, progress.bar = "none"))
draws <- jags.samples(model, job$monitored, job$iterations, job$thin, progress.bar = "none")
seconds <- cpu() - began
cat(jsonlite::toJSON(list(seconds = seconds, draws = lapply(draws, function(x) aperm(unclass(x)))), digits = 7, auto_unbox = TRUE))
