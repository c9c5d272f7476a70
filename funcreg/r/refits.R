# The fits that funcreg is compared with. Each takes plain arrays and returns a list of numbers.
# The solvers are run far tighter than their defaults, so that a difference is not theirs.

wnet_fit <- function(...) {
  library(refund.wave)
  fit <- wnet(..., thresh = 1e-22, maxit = 1e7)
  list(map = fit$fhat, params = fit$coef.params, fitted = fit$fitted.value, Rsq = fit$Rsq)
}

wcr_fit <- function(...) {
  library(refund.wave)
  fit <- wcr(...)
  list(map = fit$fhat, params = fit$undecor.coef, fitted = fit$fitted.values, Rsq = fit$Rsq,
       decorrelated = fit$param.coef)
}

# makeKmatrix3d gets its edges wrong along an axis of length 1, so such an axis gains a masked slice.
fsgl_matrix <- function(shape, groups, mask) {
  library(Matrix)
  library(fsgl)
  shape <- c(shape, 1, 1)[1:3]
  padded <- pmax(shape, 2)
  pad <- function(values) {
    grid <- array(0, padded)
    grid[seq_len(shape[1]), seq_len(shape[2]), seq_len(shape[3])] <- values
    c(grid)
  }
  makeKmatrix3d(padded[1], padded[2], padded[3], mask = pad(mask), groups = pad(groups))
}

fsgl_fit <- function(X, Y, shape, groups, mask, alpha, gamma, lambda) {
  K <- fsgl_matrix(shape, groups, mask)
  fit <- fsgl.fit(X, Y, K$K, K$nj, K$nd, K$ngroups, K$groupsizes, alpha, gamma, lambda,
                  Niter = 50000, epsilon_abs = 1e-10, epsilon_rel = 1e-10)
  list(map = fit$beta, fitted = fit$pred.y, mse = fit$mse.y, converged = fit$niter < 50000)
}

# Minimises the weighted mean loss + lasso |b| + ridge / 2 |b|^2, with an intercept and free covariates.
glmnet_fit <- function(y, features, covt, family, lasso, ridge, weights, offset) {
  free <- ncol(covt)
  if (family == "gaussian") {
    y <- y - offset
    offset <- NULL
    ridge <- ridge * sqrt(weighted.mean((y - weighted.mean(y, weights))^2, weights))
  }
  if (family == "binomial") y <- cbind(1 - y, y)
  # glmnet needs two columns, and ignores a constant one.
  x <- cbind(covt, features, 0)
  total <- lasso + ridge
  lambda <- total * (ncol(x) - free) / ncol(x)
  fit <- glmnet::glmnet(x, y, family = family, weights = weights, offset = offset,
                        alpha = if (total > 0) lasso / total else 1, lambda = lambda * c(4, 2, 1),
                        penalty.factor = rep(0:1, c(free, ncol(x) - free)), standardize = FALSE,
                        thresh = 1e-22, maxit = 1e7)
  if (fit$jerr != 0) stop("glmnet did not converge")
  list(params = c(fit$a0[3], fit$beta[seq_len(free), 3]), map = fit$beta[free + seq_len(ncol(features)), 3])
}

# Screens the features, takes components of what the covariates leave of them, and fits a GLM.
pls_fit <- function(y, features, covt, family, method, nfeatures, ncomp) {
  design <- cbind(1, covt)
  merit <- if (method == "pcr") apply(features, 2, var) else abs(cov(features, y))
  kept <- head(order(-merit), nfeatures)
  left <- lm.fit(design, features[, kept, drop = FALSE])$residuals
  left <- matrix(left, length(y))
  directions <- matrix(0, length(kept), 0)
  if (ncomp > 0) {
    model <- if (method == "pcr") pls::pcr(y ~ left, ncomp = ncomp) else pls::plsr(y ~ left, ncomp = ncomp)
    directions <- model$projection
  }
  fit <- glm.fit(cbind(design, left %*% directions), y, family = get(family, asNamespace("stats"))(),
                 control = list(epsilon = 1e-14, maxit = 100))
  map <- numeric(ncol(features))
  map[kept] <- directions %*% fit$coefficients[-seq_len(ncol(design))]
  list(map = map, params = lm.fit(design, fit$linear.predictors - features %*% map)$coefficients)
}
