# The tasks for the two state-space models. See serve.R.

# CPU seconds to a checked minimum, and then to the standard errors of all series.
timed <- function(jobs, options) {
  gc()
  lapply(jobs, function(job) {
    began <- cpu()
    inner <- if (options$intern) list(sparse = TRUE, trace = 0) else list(maxit = 1000)
    model <- MakeADFun(job$data, job$start,
      random = c("x", "f"), DLL = "state_space", silent = TRUE, intern = options$intern, inner.control = inner
    )
    control <- list(iter.max = 2000, eval.max = 4000)
    at <- suppressWarnings(nlminb(model$par, model$fn, model$gr, scale = options$scale, control = control))$par
    searched <- cpu() - began
    # One-sided differences halve optimHess's work, and the one Hessian serves sdreport too.
    hessian <- NULL
    curvature <- function(at) {
      if (is.null(hessian)) {
        slope <- drop(model$gr(at))
        columns <- sapply(seq_along(at), function(i) drop(model$gr(replace(at, i, at[i] + 1e-4))) - slope)
        hessian <<- (columns + t(columns)) / 2e-4
      }
      hessian
    }
    found <- polish(model, at, list(lower = -Inf, upper = Inf), curvature)
    objective <- model$fn(found$at)
    if (options$intern) { # whose tape hides the random effects that sdreport needs
      model <- MakeADFun(job$data, job$start, random = c("x", "f"), DLL = "state_space", silent = TRUE)
      model$fn(found$at)
    }
    errors <- sdreport(model, found$at, hessian, getReportCovariance = FALSE)
    own <- names(errors$value) == "biomass"
    list(
      converged = found$converged, objective = objective, searched = searched, seconds = cpu() - began,
      log_biomass = unname(errors$value[own]), se = unname(errors$sd[own])
    )
  })
}
