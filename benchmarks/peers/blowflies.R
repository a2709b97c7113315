# A bootstrap filter of the blowfly model in benchmarks/count_draws.py, vectorised over the particles.
# Usage: Rscript blowflies.R COUNTS.csv PARTICLES FILTERS

arguments <- commandArgs(trailingOnly = TRUE)
counts <- read.csv(arguments[1])$count
particles <- as.integer(arguments[2])

filter <- function() {
  past <- matrix(900, particles, 8) # a ring: column `now` is the present, and the next is seven steps back
  now <- 1
  luck <- rep(1, particles)
  loglik <- dnbinom(counts[1], size = 25, mu = 901, log = TRUE)
  for (count in counts[-1]) {
    oldest <- now %% 8 + 1
    parents <- past[, oldest]
    recruits <- rnbinom(particles, size = 1.1, mu = 6.6 * parents * exp(-parents / 680))
    past[, oldest] <- recruits + rbinom(particles, past[, now], exp(-0.32 * luck))
    now <- oldest
    log_weights <- dnbinom(count, size = 25, mu = past[, now] + 1, log = TRUE)
    weights <- exp(log_weights - max(log_weights))
    loglik <- loglik + max(log_weights) + log(mean(weights))
    places <- (seq_len(particles) - runif(1)) / particles
    past <- past[findInterval(places, cumsum(weights) / sum(weights)) + 1, ]
    luck <- rgamma(particles, 1.8, 1.8)
  }
  loglik
}

set.seed(1)
logliks <- seconds <- numeric(as.integer(arguments[3]))
for (i in seq_along(logliks)) seconds[i] <- sum(system.time(logliks[i] <- filter())[1:2])
cat(sprintf('{"cpu_seconds": %g, "logliks": [%s]}\n', min(seconds), paste(logliks, collapse = ", ")))
