# Loads a template and the tasks beside it, and answers one JSON request a line. See __init__.py.
suppressMessages({
  library(TMB)
  library(jsonlite)
})
cpu <- function() sum(proc.time()[c("user.self", "sys.self")])
answer <- function(x) {
  cat("\nANSWER ", toJSON(x, auto_unbox = TRUE, digits = NA, na = "null"), "\n", sep = "")
  flush(stdout())
}

# Newton steps from the end of a bounded search, until the gradient passes the check that jaxfish applies.
polish <- function(model, at, job, curvature = model$he) {
  for (step in 1:4) {
    gradient <- drop(model$gr(at))
    free <- !(at <= job$lower & gradient > 0 | at >= job$upper & gradient < 0)
    factor <- tryCatch(chol(curvature(at)[free, free]), error = function(e) NULL)
    converged <- !is.null(factor) && max(abs(gradient[free])) < 1e-3
    if (is.null(factor) || converged) break
    at[free] <- at[free] - backsolve(factor, backsolve(factor, gradient[free], transpose = TRUE))
    at <- pmin(pmax(at, job$lower), job$upper)
  }
  list(at = at, free = free, factor = factor, converged = converged)
}

# What a template reports there, with sdreport's standard errors, but without its second Hessian.
with_errors <- function(reporter, found) {
  value <- reporter$fn(found$at)
  slopes <- t(reporter$gr(found$at))[found$free, ]
  se <- if (found$converged) sqrt(colSums(backsolve(found$factor, slopes, transpose = TRUE)^2)) else 0 * value
  list(converged = found$converged, value = unname(value), se = unname(se))
}

stem <- commandArgs(TRUE)
source(paste0(stem, ".R"))
for (name in sub(".cpp", "", Sys.glob(paste0(basename(stem), c(".cpp", "_reused.cpp"))), fixed = TRUE)) {
  template <- paste0(name, ".cpp")
  record <- paste0(name, ".seconds")
  if (!file.exists(record) || file.mtime(record) < file.mtime(template)) {
    message("Compiling the TMB template (", name, ")...")
    took <- system.time(compile(template, "-O2", framework = "TMBad", safebounds = FALSE))
    writeLines(format(sum(took[c("user.child", "sys.child")])), record)
  }
  dyn.load(dynlib(name))
}
answer(list(
  version = format(packageVersion("TMB")),
  compile = as.numeric(readLines(paste0(basename(stem), ".seconds")))
))

input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  request <- fromJSON(line, simplifyDataFrame = FALSE)
  jobs <- lapply(request$jobs, function(job) {
    job$data <- lapply(job$data, function(x) x + 0) # TMB wants doubles
    job$start <- lapply(job$start, as.numeric)
    job
  })
  answer(get(request$task)(jobs, request$options))
}
