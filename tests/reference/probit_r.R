# Probits by R, on the data that the package ships. From the repository's root:
#
#     Rscript tests/reference/probit_r.R
#
# It writes probit_r.csv. The likelihoods are written here, mostly on pbivnorm and mvtnorm. They
# are maximised by optim, and differentiated by numDeriv. The stored file is from R 4.2.2.

library(mvtnorm)
library(numDeriv)
library(pbivnorm)

anes <- read.csv("jax_bvn/datasets/anes96.csv")
children <- read.csv("jax_bvn/datasets/six_cities.csv")

# Return the maximum, with errors from the observed information. A Newton step polishes what optim finds.
maximum <- function(case, loglik, start, nobs) {
  theta <- optim(start, loglik, method = "BFGS", control = list(fnscale = -nobs, reltol = 1e-11, maxit = 500))$par
  shifted <- function(move) loglik(theta + move)  # So that numDeriv takes absolute steps.
  information <- -hessian(shifted, 0 * theta, method.args = list(eps = 4e-3, r = 2))
  step <- solve(information, grad(shifted, 0 * theta, method.args = list(eps = 1e-3, r = 2)))
  se <- sqrt(diag(solve(information)))
  stopifnot(abs(step) < 0.01 * se)
  theta <- theta + step
  data.frame(case, parameter = c("llf", names(start)), estimate = c(loglik(theta), theta), se = c(NA, se))
}

zeros <- function(...) setNames(numeric(length(c(...))), c(...))

# Whether one is a graduate is taken as seen only among conservatives.
selection <- function(t) with(anes, {
  if (abs(t[6]) >= 1) return(-Inf)
  first <- t[1] + t[2] * PID + t[3] * ClinLR
  sign <- 2 * (educ > 4) - 1
  sum(log(ifelse(conservative == 1, pbivnorm(first, sign * (t[4] + t[5] * income), sign * t[6]), pnorm(-first))))
})

# Education and Clinton's place, each in three levels.
ordered <- function(t) with(anes, {
  if (abs(t[7]) >= 1 || t[2] >= t[3] || t[5] >= t[6]) return(-Inf)
  limit1 <- function(up) c(-30, t[2:3], 30)[1 + (educ > 3) + (educ > 5) + up] - t[1] * vote
  limit2 <- function(up) c(-30, t[5:6], 30)[1 + (ClinLR > 2) + (ClinLR > 3) + up] - t[4] * PID
  corner <- function(i, j) pbivnorm(limit1(i), limit2(j), t[7])
  sum(log(corner(1, 1) - corner(0, 1) - corner(1, 0) + corner(0, 0)))
})

by_miwa <- function(upper, corr) pmvnorm(upper = upper, sigma = corr, algorithm = Miwa(128))

# In five dimensions, neither of mvtnorm's algorithms is smooth enough to differentiate. So this is Genz's
# integral on a fixed Korobov lattice of 1,021 points, with the multiplier that has the least worst-case error.
korobov <- function(a) (outer(0:1020, a^(0:3) %% 1021) %% 1021 + 0.5) / 1021
nodes <- korobov(which.min(sapply(1:510, function(a) {
  x <- korobov(a)
  mean(apply(1 + 2 * pi^2 * (x^2 - x + 1 / 6), 1, prod))
})))
node_weights <- apply(2 * sin(pi * nodes)^2, 1, prod)
uniforms <- nodes - sin(2 * pi * nodes) / (2 * pi)
by_lattice <- function(upper, corr) {
  factor <- t(chol(corr))
  z <- matrix(0, nrow(nodes), length(upper))
  product <- node_weights / sum(node_weights)
  for (k in seq_along(upper)) {
    mass <- pnorm(drop(upper[k] - z %*% factor[k, ]) / factor[k, k])
    product <- product * mass
    if (k < length(upper)) z[, k] <- qnorm(pmax(uniforms[, k] * mass, 1e-300))
  }
  sum(product)
}

# Each outcome has an intercept and the one regressor. An outcome that is NA is integrated out.
multivariate <- function(case, orthant, outcomes, regressor, name, counts = rep(1, length(regressor))) {
  keys <- paste(apply(outcomes, 1, paste, collapse = " "), regressor)
  rows <- which(!duplicated(keys))
  weights <- tapply(counts, keys, sum)[keys[rows]]
  d <- ncol(outcomes)
  loglik <- function(t) {
    corr <- diag(d) / 2
    corr[lower.tri(corr)] <- t[-(1:(2 * d))]
    corr <- corr + t(corr)
    if (min(eigen(corr)$values) < 0.01) return(-Inf)
    sum(weights * log(sapply(rows, function(row) {
      seen <- !is.na(outcomes[row, ])
      signs <- 2 * outcomes[row, seen] - 1
      eta <- (c(1, regressor[row]) %*% matrix(t[1:(2 * d)], 2))[seen]
      orthant(signs * eta, corr[seen, seen] * outer(signs, signs))
    })))
  }
  labels <- colnames(outcomes)
  pairs <- combn(labels, 2, function(pair) sprintf("rho(%s, %s)", pair[1], pair[2]))
  start <- zeros(paste0(rep(labels, each = 2), c(":Intercept", paste0(":", name))), pairs)
  start[pairs] <- cor(outcomes, use = "complete.obs")[lower.tri(diag(d))]
  maximum(case, loglik, start, sum(counts))
}

answers <- with(anes, 1 * cbind(
  vote, conservative, leftist = ClinLR < 3, graduate = educ > 4, rich = ifelse(age > 65, NA, income > 17)
))

write.csv(rbind(
  maximum("selection", selection, zeros(
    "conservative:Intercept", "conservative:PID", "conservative:ClinLR", "graduate:Intercept", "graduate:income", "rho"
  ), nrow(anes)),
  maximum("ordered", ordered, zeros(
    "school:vote", "school:cut1", "school:cut2", "place:PID", "place:cut1", "place:cut2", "rho"
  ) + c(0, -1, 1, 0, -1, 1, 0), nrow(anes)),
  multivariate("four", by_miwa, as.matrix(children[paste0("wheeze", 7:10)]), children$smoke, "smoke", children$count),
  multivariate("five", by_lattice, answers, 1 * (anes$age > 45), "older")
), "tests/reference/probit_r.csv", row.names = FALSE, na = "")
