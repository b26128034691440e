# The tasks for the closed loop's assessment. See serve.R.

# A bounded search, and then Newton steps until the gradient passes the check that jaxfish applies.
converge <- function(model, start, job, scale) {
  control <- list(iter.max = 1000, eval.max = 2000, rel.tol = 1e-13, sing.tol = 1e-20)
  at <- suppressWarnings(nlminb(
    start, model$fn, model$gr,
    scale = scale, lower = job$lower, upper = job$upper, control = control
  ))$par
  for (step in 1:4) {
    gradient <- drop(model$gr(at))
    free <- !((at <= job$lower & gradient >= 0) | (at >= job$upper & gradient <= 0))
    hessian <- model$he(at)
    factor <- tryCatch(chol(hessian[free, free]), error = function(e) NULL)
    if (is.null(factor) || max(abs(gradient[free])) < 1e-3) break
    at[free] <- at[free] - backsolve(factor, backsolve(factor, gradient[free], transpose = TRUE))
    at <- pmin(pmax(at, job$lower), job$upper)
  }
  list(
    at = at, scale = sqrt(abs(diag(hessian))),
    converged = !is.null(factor) && max(abs(gradient[free])) < 1e-3
  )
}

# As openMSE does, begin with a stock that is large enough to have given its catch.
enlarged <- function(model, start) {
  for (step in 1:8) {
    larger <- start + 0.3 * (seq_along(start) == 1)
    if (isTRUE(model$fn(larger) > 0.7 * model$fn(start))) break
    start <- larger
  }
  start
}

# CPU seconds for each job of one course, in order. A fit is "afresh" unless `warm`, when it begins
# at the last one's estimates, scaled by its Hessian.
timed <- function(jobs, options) {
  last <- NULL
  gc()
  lapply(jobs, function(job) {
    began <- cpu()
    model <- MakeADFun(job$data, job$start, DLL = "closed_loop", silent = TRUE)
    start <- model$par
    scale <- 1
    if (options$warm && !is.null(last)) {
      new <- length(start) - length(last$at)
      start <- c(last$at, rep(0, new))
      scale <- c(last$scale, rep(tail(last$scale, 1), new))
    } else if (options$scaled) {
      scale <- job$scale
    }
    found <- converge(model, enlarged(model, start), job, scale)
    spawners <- model$report(found$at)$spawners
    if (found$converged) last <<- found
    list(converged = found$converged, spawners = spawners, seconds = cpu() - began)
  })
}
