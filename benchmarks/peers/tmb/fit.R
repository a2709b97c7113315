# Fits a template from the spec's own start, with standard errors, and prints the result as JSON.
# Usage: Rscript fit.R cod|theta_logistic|multistate DATA_FOLDER BUILD_FOLDER [REPEATS]
# The template is compiled unless BUILD_FOLDER holds it already. With REPEATS, that many more fits are timed.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[1]
here <- dirname(normalizePath(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))))
data_folder <- normalizePath(arguments[2])
fisheries <- file.path(data_folder, "fisheries")

theta_logistic <- function() {
  y <- read.csv(file.path(fisheries, "thetalog.csv"))$y
  start <- list(log_r0 = log(0.1), log_theta = 0, log_K = log(800), log_Q = log(0.02), log_R = log(0.04), x = y)
  list(data = list(y = y), parameters = start, random = "x")
}

cod <- function() {
  rows <- read.csv(file.path(fisheries, "cod.csv"))
  by_age <- function(column) tapply(column, rows[c("age", "year")], sum)
  data <- list(
    log_catch = by_age(log(rows$catch)), log_survey = by_age(log(rows$survey)),
    M = by_age(rows$M), mature_weight = by_age(rows$maturity * rows$weight)
  )
  years <- ncol(data$M)
  start <- list(
    log_q = rep(-9, 5), log_sd_F = log(0.3), logit_rho = 0, log_sd_recruits = log(0.5), log_sd_survival = log(0.3),
    log_sd_catch = rep(log(0.5), 3), log_sd_survey = rep(log(0.5), 2), log_a = 1, log_b = -12,
    log_F = matrix(0, 6, years), log_N = matrix(0, 7, years)
  )
  list(data = data, parameters = start, random = c("log_F", "log_N"))
}

multistate <- function() {
  ch <- read.csv(file.path(data_folder, "histories-simulated.csv"), colClasses = "character")$ch
  pooled <- function() {
    distinct <- unique(ch)
    codes <- matrix(match(unlist(strsplit(distinct, "")), c("A", "B", "C"), 0L), length(distinct), byrow = TRUE)
    list(
      codes = codes, freq = tabulate(match(ch, distinct)),
      first = max.col(codes > 0, "first") - 1L, last = max.col(codes > 0, "last") - 1L
    )
  }
  list(data = pooled, parameters = list(logit_phi = rep(0, 3), logit_p = rep(0, 3), log_odds = matrix(0, 3, 2)))
}

cpu_seconds <- function() sum(proc.time()[1:2])

fit <- function(model) {
  began <- cpu_seconds()
  data <- if (is.function(model$data)) model$data() else model$data  # pooling is part of the set-up
  objective <- MakeADFun(data, model$parameters, random = model$random, DLL = name, silent = TRUE)
  taped <- cpu_seconds()
  optimum <- nlminb(objective$par, objective$fn, objective$gr)
  report <- sdreport(objective)
  c(
    loglik = -optimum$objective, first_se = sqrt(report$cov.fixed[1, 1]),
    set_up_seconds = taped - began, fit_seconds = cpu_seconds() - taped
  )
}

setwd(arguments[3])
if (!file.exists(paste0(name, .Platform$dynlib.ext))) {
  invisible(file.copy(file.path(here, paste0(name, ".cpp")), "."))
  Sys.setenv(MAKEFLAGS = "-s")
  invisible(compile(paste0(name, ".cpp"), framework = "TMBad", safebounds = FALSE))
}
invisible(dyn.load(dynlib(name)))
model <- get(name)()
result <- fit(model)
if (length(arguments) > 3) result <- apply(replicate(as.integer(arguments[4]), fit(model)), 1, median)
cat(sprintf("{%s}\n", paste(sprintf('"%s": %.9f', names(result), result), collapse = ", ")))
