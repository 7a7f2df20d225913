# Writes r_spellings.csv and r_spellings.tsv: run Rscript r_spellings.R in this folder.
library(fixest)
library(splines)
set.seed(1)
n <- 60
d <- data.frame(
  y = round(rnorm(n), 2), x = round(rnorm(n), 2), z = round(pmax(0, rnorm(n, 0.5)), 2),
  t = sample(1:8, n, TRUE), k = sample(-2:1, n, TRUE), g = sample(letters[1:5], n, TRUE),
  h = sample(c("u", "v"), n, TRUE), stringsAsFactors = TRUE
)
d$h[d$k == 0] <- "u"  # an empty cell
write.csv(d, "r_spellings.csv", row.names = FALSE, quote = FALSE)
new <- d
new$x[1:3] <- c(-4, 0.1, 5)  # beyond both boundaries

by_lm <- c(
  "ns(x)", "ns(x, 2)", "splines::ns(x, df = 6)", "ns(z, 5)", "ns(x, knots = 0) * h",
  "ns(x, knots = c(1, -1), Boundary.knots = c(-1.5, 2))", "ns(x, 4, Boundary.knots = c(-1, 1))",
  "ns(x, 4, intercept = TRUE)", "0 + ns(x, 2, intercept = TRUE)", "bs(x, knots = 0)",
  "bs(x, knots = 0, degree = 1)", "bs(x, df = 5, Boundary.knots = c(-1, 1))",
  "bs(x, df = 6, intercept = TRUE)", "bs(z, df = 7, intercept = FALSE)", "bs(t, knots = c(6, 3))",
  "C(g, contr.sum)", "C(g, sum) * x", "C(g, helmert)", "C(g, contr.helmert(5))", "C(g, poly)",
  "C(g, contr.poly(5))", "C(g, contr.sum(5))", "C(g, contr = SAS)", "C(g, contr.SAS(5))",
  "C(g, 'contr.sum')", "C(g, base = 3)", "C(g, treatment, base = 2)",
  "C(factor(k), contr.treatment(4, base = 1))", "C(factor(k), contr.treatment, base = 1)"
)
by_feols <- c(
  "i(k)", "0 + i(k) + i(h)", "i(k) | g", "i(k, x)", "i(k, h)", "i(k, h, ref = -1, ref2 = 'u')",
  "i(k, -1)", "i(h, 'v')", "i(k, ref = TRUE)", "i(k, keep = 0:1)", "i(k, ref = -2:-1)", "i(k):x",
  "i(h, i.k, ref = 'u')", "i(k, x, 0) | g + t", "x | g[t]", "x | g[[t]]", "x | h + g[[t]]",
  "x | g[t, z]", "x | g^h[t]", "x + z | g[z]"
)
line <- function(terms, fit, errors, predicted = NULL) {
  kept <- na.omit(coef(fit))
  numbers <- lapply(list(kept, errors, predicted), function(v) sprintf("%.9g", v))
  paste(c(paste("y ~", terms), sapply(c(list(names(kept)), numbers), paste, collapse = ";")),
        collapse = "\t")
}
writeLines(c(
  sapply(by_lm, function(terms) {
    fit <- lm(as.formula(paste("y ~", terms)), d)
    line(terms, fit, coef(summary(fit))[, 2], predict(fit, new)[1:3])
  }),
  sapply(by_feols, function(terms) {
    fit <- feols(as.formula(paste("y ~", terms)), d, cluster = "g", fixef.tol = 1e-10,
                 fixef.rm = "none")
    line(terms, fit, se(fit))
  })
), "r_spellings.tsv")
