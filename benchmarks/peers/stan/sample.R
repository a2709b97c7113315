# Samples a Stan model in four chains, one after another, and writes the draws and the times as JSON.
# Usage: Rscript sample.R MODEL.stan JOB.json BUILD_FOLDER
# The model is compiled unless BUILD_FOLDER holds it already; the time that took is kept with it.
suppressMessages(library(rstan))
arguments <- commandArgs(trailingOnly = TRUE)
cpu_seconds <- function() sum(proc.time()[-3])

built <- file.path(arguments[3], sub("stan$", "rds", basename(arguments[1])))
start_seconds <- cpu_seconds()
if (file.exists(built)) {
  compiled <- readRDS(built)
} else {
  # Debian keeps Boost with the system's headers.
  boost <- if (dir.exists("/usr/include/boost")) "/usr/include"
  model <- stan_model(arguments[1], boost_lib = boost)
  compiled <- list(model = model, seconds = cpu_seconds() - start_seconds)
  saveRDS(compiled, built)
}
job <- jsonlite::fromJSON(arguments[2])
run <- function(warmup, draws) {
  sampling(
    compiled$model, job$data, chains = 4, cores = 1, warmup = warmup, iter = warmup + draws, seed = job$seed,
    pars = job$keep, init_r = job$radius, refresh = 0, save_warmup = FALSE
  )
}
invisible(suppressWarnings(run(1, 1))) # loads the compiled model
began <- cpu_seconds()
fit <- suppressWarnings(run(job$warmup, job$draws))
warm_seconds <- cpu_seconds() - began
draws <- as.array(fit)
result <- list(
  warm_seconds = warm_seconds, cold_seconds = start_seconds + compiled$seconds + warm_seconds,
  divergences = get_num_divergent(fit), gradients_per_draw = mean(get_num_leapfrog_per_iteration(fit)),
  draws = sapply(dimnames(draws)$parameters, function(name) t(draws[, , name]), simplify = FALSE)
)
jsonlite::write_json(result, arguments[2], auto_unbox = TRUE, digits = NA)
