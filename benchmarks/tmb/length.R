# The tasks for the length model. See serve.R.

# A bounded search, and then Newton steps until the gradient passes the check that jaxfish applies.
converge <- function(model, job, search) {
  control <- list(iter.max = 2000, eval.max = 4000, rel.tol = 1e-13, sing.tol = 1e-20)
  scale <- if (search == "scaled") sqrt(pmax(abs(diag(model$he(model$par))), 1)) else 1
  hessian <- if (search == "newton") model$he
  at <- suppressWarnings(
    nlminb(model$par, model$fn, model$gr, hessian, scale = scale, control = control, lower = job$lower, upper = job$upper)
  )$par
  for (step in 1:4) {
    gradient <- drop(model$gr(at))
    free <- !(at <= job$lower & gradient > 0 | at >= job$upper & gradient < 0)
    factor <- tryCatch(chol(model$he(at)[free, free]), error = function(e) NULL)
    converged <- !is.null(factor) && max(abs(gradient[free])) < 1e-3
    if (is.null(factor) || converged) break
    at[free] <- at[free] - backsolve(factor, backsolve(factor, gradient[free], transpose = TRUE))
    at <- pmin(pmax(at, job$lower), job$upper)
  }
  list(at = at, free = free, factor = factor, converged = converged)
}

# CPU seconds to a checked minimum and the standard errors of SSB: sdreport's, without its second Hessian.
timed <- function(jobs, options) {
  gc()
  lapply(jobs, function(job) {
    make <- function(report) {
      data <- c(job$data, report = +report, atomic_growth = +options$atomic)
      MakeADFun(data, job$start, ADreport = report, DLL = "length", silent = TRUE)
    }
    began <- cpu()
    found <- converge(make(FALSE), job, options$search)
    searched <- cpu() - began
    reporter <- make(TRUE)
    value <- reporter$fn(found$at)
    slopes <- t(reporter$gr(found$at))[found$free, ]
    se <- if (found$converged) sqrt(colSums(backsolve(found$factor, slopes, transpose = TRUE)^2)) else 0 * value
    list(converged = found$converged, value = unname(value), se = unname(se), searched = searched, seconds = cpu() - began)
  })
}
