# pointgap's default Cox model in glmmTMB. Reads date,n; prints the best time, sigma2 and beta.
suppressMessages(library(glmmTMB))
calls <- read.csv(file("stdin"))
day <- seq_len(nrow(calls)) - 1
calls <- cbind(calls, weekday = factor(day %% 7), angle = 2 * pi * day / 365,
               trend = scale(day), time = factor(day), group = factor(1))
model <- n ~ weekday + cos(angle) + sin(angle) + cos(2 * angle) + sin(2 * angle) + trend +
  ar1(time + 0 | group)
# Missing days stay, with no weight, so that the field runs on through the gap.
calls$seen <- as.numeric(!is.na(calls$n))
calls$n[calls$seen == 0] <- 0
best <- Inf
for (round in 1:3) {
  best <- min(best, system.time(fit <- glmmTMB(model, calls, poisson, weights = seen))[["elapsed"]])
}
theta <- getME(fit, "theta")
cat(best, exp(2 * theta[1]), -log(theta[2] / sqrt(1 + theta[2]^2)))
