# Writes r_formulas.json, which test_r_formulas.py reads: Rscript r_formulas.R
set.seed(1)
n <- 30
draw <- function(low, high) round(runif(n, low, high), 2)
d <- data.frame(
  y = draw(1, 20), x = draw(1, 9), z = draw(-3, 3), Leaf.Width = draw(0.5, 4), lambda = draw(0, 1),
  class = sample(rep(c("p", "q"), 15)), g = sample(rep(c("a", "b", "c"), 10)),
  k = sample(rep(c(2, 5, 10), 10)), `body mass` = draw(40, 90), t = draw(0, 1) > 0.5,
  day = format(as.Date("2024-01-01") + sample(400, n)), m = draw(0, 8),
  h = sample(rep(c("u", "v", "w"), 10)), check.names = FALSE
)
d$m[c(3, 11, 20)] <- NA
d$h[c(3, 11, 7)] <- c("only", "only", NA)
stored <- d
d$day <- as.Date(d$day)

same_coding <- c(
  "y ~ x + z", "y^2 ~ x", "y - z ~ x", "y / x ~ z", "log(y) ~ log(x) + sqrt(Leaf.Width)",
  "1 / y ~ exp(-x) + abs(z)", "log(y + 1, 2) ~ log10(x) + log1p(lambda)", "y > 10 ~ x",
  "y ~ x + I(x^2) + I(x^3)", "y ~ I(-z^2) + I(2^-z)", "y ~ (x + z + lambda)^2",
  "Leaf.Width ~ lambda + class", "log(`body mass`) ~ x", "y ~ `body mass` * z",
  "y ~ factor(k)", "y ~ as.factor(k) + x", "y ~ relevel(factor(g), ref = 'b')",
  "y ~ factor(k, levels = c(10, 5, 2))", "y ~ factor(g, labels = c('A', 'B', 'C'))",
  "y ~ poly(x, 3)", "y ~ poly(x, 2, raw = TRUE)", "y ~ poly(x, degree = 2) + g",
  "y ~ scale(x) + scale(z, scale = FALSE)", "y ~ I(x - mean(x)) + I(z / sd(z))",
  "y ~ x + offset(z)", "y ~ x + offset(log(Leaf.Width)) + offset(2 * z)", "y ~ x + offset(m)",
  "y ~ x * g", "y ~ g * class", "y ~ x:g", "y ~ g / x", "y ~ x * z - x", "y ~ x - 1",
  "y ~ 0 + g + class", "y ~ -1 + x + g", "y ~ 1", "y ~ .", "log(y) ~ . - x - day",
  "y ~ ifelse(x > 5, z, 0)", "y ~ ifelse(z > 0, 'up', 'down')", "y ~ I(g %in% c('a', 'c'))",
  "y ~ I(k %in% 1:5)", "y ~ I(x > 3 & z < 1)", "y ~ I(x > 7 | g == 'a')", "y ~ I(!t) + x",
  "y ~ I(k %% 2) + I(x %/% 2)", "y ~ pmin(x, 5) + pmax(z, 0)", "y ~ t * x", "y ~ day",
  "y ~ as.numeric(as.character(k))", "y ~ as.numeric(factor(k))", "y ~ I(k == '5')",
  "y ~ ifelse(factor(k) == 5, x, z)", "y ~ I(factor(k) %in% c('2', '10'))",
  "y ~ as.numeric(day)", "y ~ I(as.Date(day) - as.Date('2024-03-01'))",
  "y ~ I(day > '2024-06-01')", "y ~ I(day - min(day))",
  "y ~ cut(x, 3)", "y ~ cut(x, breaks = c(0, 3, 6, 10))", "y ~ cbind(x, z)", "rank(y) ~ rank(x)",
  "y ~ m", "m ~ x", "y ~ I(m > 4)", "y ~ h + x", "y ~ h + m", "y ~ scale(m)", "y ~ is.na(m) + x",
  "y ~ ifelse(is.na(m), 0, m)", "y ~ ifelse(m > 4, 1, 0)", "y ~ I(h == 'u')", "y ~ factor(m > 4)",
  "y ~ I(m - mean(m, na.rm = TRUE))", "y ~ ifelse(x > 5, m, 0)", "y ~ ifelse(x > 8, NA, x)",
  "y ~ I(m > 4 & x > 5)", "y ~ I(m > 4 | x > 5)", "y ~ I(h %in% c('u', NA))",
  "y ~ pmax(m, x, na.rm = TRUE)", "y ~ I(!is.na(h) & h %in% c('u', 'v'))", "y ~ I(!(m > 4))",
  "y ~ I((m > 4) * x)", "y ~ ifelse(x > 8, NA, g)", "y ~ ifelse(m > 4, 'high', 'low')",
  "y ~ I(x * k %in% c(2, 5))", "y ~ I(2 * k %% 3) + I((2 * x) %/% 3)", "y ~ I(k & t)",
  "y ~ I(g %in% 'a')", "y ~ cut(m, quantile(m, na.rm = TRUE), include.lowest = TRUE)",
  "y ~ cut(k, c(-Inf, 5, 10, Inf), right = FALSE)", "y ~ factor(round(x / 4), levels = 2:0)",
  "y ~ pmin(m, 4)"
)
other_coding <- c(
  "y ~ g:class", "y ~ interaction(m > 4, t)", "y ~ g + x %in% g", "y ~ g / class", "y ~ interaction(g, class)",
  "y ~ ordered(k)", "y ~ (x + g + class)^2", "y ~ bs(x, df = 5)", "y ~ factor(k):x + class"
)

library(splines)
listed <- function(v) {
  text <- if (is.character(v)) paste0('"', v, '"') else tolower(if (is.logical(v)) v else signif(v, 10))
  paste0("[", paste(ifelse(is.na(v), "null", text), collapse = ","), "]")
}
answer <- function(formula) {
  fit <- lm(as.formula(formula), d)
  rows <- as.integer(names(fitted(fit)))
  sprintf(
    '"%s": {"rank": %d, "sigma": %.10g, "dropped": %s, "fitted": %s, "cooks_d": %s, "coef": %s}',
    formula, fit$rank, sigma(fit), sub('\\[\\]|\\[null\\]', "[]", listed(setdiff(1:n, rows) - 1)),
    listed(head(fitted(fit), 3)), listed(head(cooks.distance(fit), 3)),
    if (formula %in% same_coding) listed(coef(fit)) else "null"
  )
}
lines <- function(items) paste(items, collapse = ",\n")
cat(
  '{"data": {\n', lines(sprintf('"%s": %s', names(stored), sapply(stored, listed))),
  '\n}, "fits": {\n', lines(sapply(c(same_coding, other_coding), answer)), "\n}}\n",
  sep = "", file = "r_formulas.json"
)
