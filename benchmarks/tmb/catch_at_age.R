# The tasks for the catch-at-age model. See serve.R.
UPDATED <- c("log_catch", "log_index", "fleet_counts", "survey_counts")

make <- function(job, library = "catch_at_age", report = FALSE) {
  MakeADFun(c(job$data, report = +report), job$start, ADreport = report, DLL = library, silent = TRUE)
}

scales <- function(model, at) sqrt(abs(diag(model$he(at))))

# A search, and then Newton steps until the gradient passes the check that jaxfish applies.
converge <- function(model, start, search, scale = scales(model, start)) {
  control <- list(iter.max = 2000, eval.max = 4000, rel.tol = 1e-13, sing.tol = 1e-20)
  at <- suppressWarnings(switch(search,
    plain = nlminb(start, model$fn, model$gr, control = control),
    scaled = nlminb(start, model$fn, model$gr, scale = scale, control = control),
    bfgs = optim(start, model$fn, model$gr, method = "BFGS", control = list(maxit = 2000, reltol = 1e-15))
  ))$par
  for (step in 1:4) {
    gradient <- drop(model$gr(at))
    factor <- tryCatch(chol(model$he(at)), error = function(e) NULL)
    if (is.null(factor) || max(abs(gradient)) < 1e-3) break
    at <- at - backsolve(factor, backsolve(factor, gradient, transpose = TRUE))
  }
  list(at = at, factor = factor, converged = !is.null(factor) && max(abs(gradient)) < 1e-3)
}

# CPU seconds to a checked minimum, and then for the standard errors of SSB and recruitment. These are
# sdreport's, without its second Hessian. With `reuse`, the first job's tapes and scales serve every
# job, and making them is not counted.
timed <- function(jobs, options) {
  start_of <- function(job) unlist(job$start[unique(names(model$par))])
  if (options$reuse) {
    model <- make(jobs[[1]], "catch_at_age_reused")
    reporter <- make(jobs[[1]], report = TRUE)
    scale <- scales(model, model$par)
  }
  gc()
  lapply(jobs, function(job) {
    began <- cpu()
    if (options$reuse) {
      for (name in UPDATED) model$env$data[[name]] <- job$data[[name]]
      found <- converge(model, start_of(job), options$search, scale)
    } else {
      model <- make(job)
      found <- converge(model, model$par, options$search)
    }
    searched <- cpu()
    if (!options$reuse) reporter <- make(job, report = TRUE)
    value <- reporter$fn(found$at)
    se <- NA * value
    if (found$converged) se <- sqrt(colSums(backsolve(found$factor, t(reporter$gr(found$at)), transpose = TRUE)^2))
    total <- cpu() - began
    list(
      converged = found$converged, objective = model$fn(found$at), value = unname(value), se = unname(se),
      search = searched - began, total = total
    )
  })
}
