# The tasks for the two-component model. See serve.R.

converge <- function(model, job, options) {
  curvature <- if (!options$differences) model$he else function(x) { # forward ones, at half of optimHess's cost
    slope <- drop(model$gr(x))
    columns <- sapply(seq_along(x), function(i) (drop(model$gr(replace(x, i, x[i] + 1e-6))) - slope) / 1e-6)
    (columns + t(columns)) / 2
  }
  control <- list(iter.max = 3000, eval.max = 6000, rel.tol = 1e-13, sing.tol = 1e-20)
  at <- suppressWarnings(switch(options$search,
    plain = nlminb(model$par, model$fn, model$gr, control = control, lower = job$lower, upper = job$upper),
    scaled = nlminb(model$par, model$fn, model$gr, scale = 1 / job$scales, control = control, lower = job$lower, upper = job$upper),
    lbfgsb = optim(model$par, model$fn, model$gr, method = "L-BFGS-B", lower = job$lower, upper = job$upper,
                   control = list(parscale = job$scales, maxit = 3000, factr = 10, lmm = 50))
  ))$par
  polish(model, at, job, curvature)
}

# CPU seconds to a checked minimum with its Hessian. The standard errors of biomass are not timed.
timed <- function(jobs, options) {
  gc()
  lapply(jobs, function(job) {
    make <- function(report) {
      MakeADFun(c(job$data, report = +report), job$start, ADreport = report, DLL = "two_component", silent = TRUE)
    }
    began <- cpu()
    model <- make(FALSE)
    found <- converge(model, job, options)
    seconds <- cpu() - began
    c(with_errors(make(TRUE), found), objective = model$fn(found$at), seconds = seconds)
  })
}
