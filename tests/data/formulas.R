# Writes formulas.tsv: each formula's model matrix in R, by columns. Run it in this folder.
library(splines)
d <- read.csv("formulas.csv", check.names = FALSE, stringsAsFactors = TRUE)

values <- c(
  # Precedence.
  "k == 2 | flag", "flag | k == 2", "k == 2 & flag | x > 3", "x > 3 | k == 2 & flag",
  "x > 1 & x < 3", "!flag", "!k == 2", "!flag & k > 1", "!(flag & k > 1)", "1 + !flag",
  "2 * !flag + 1", "!!k", "-x^2", "(-x)^2", "2^-k", "k^-1", "2^k^2", "-2^k", "x^2 / 2", "x - -z",
  "x / k * z", "x - k - z", "2 * k %% 3", "k %% 2 * 3", "-k %% 3", "10 / k %% 4", "k^2 %% 3",
  "z %% 2", "z %/% 2", "7 * k %/% 2", "k %% 2 == 0", "k + 1 %% 2", "k %in% c(1, 3)",
  "k %in% 1:2", "!k %in% 2:3", "2 * k %in% c(2, 3)", "k %in% (1:2 + 1)", "g %in% c('a', 'c')",
  "g == 'a' | g == 'b' & flag", "g != h", "z > -1", "2L * k", "1e-1 * x + .5",
  # Conditions as numbers, and numbers as conditions.
  "(x > 2) + (z > 0)", "(x > 2) * (w > 2) + (z > 0)", "(x > 2) - (z > 0)", "-flag", "-(x > 2)",
  "flag + flag", "flag * flag + flag", "flag / 2", "flag^2", "exp(flag)", "sqrt(flag + flag)",
  "(x > 2 | flag) + (k == 1)", "(g == 'a') + (h == 'a')", "TRUE + flag", "flag == TRUE",
  "abs(flag) + flag", "pmax(flag, x > 2) + flag", "ifelse(x > 2, flag, TRUE) + flag",
  "k & flag", "(k - 1) | flag", "(k - 1) & (k - 2)", "xor(flag, x > 2)", "as.numeric(x > 2) + flag",
  "log(z) > 0 | k > 0", "log(z) > 0 & k < 0", "ifelse(z > 0, log(z) > 0, 2)",
  # Several arguments.
  "pmin(x, z, w)", "pmax(x, z, w, 2)", "pmin(x, 2, na.rm = TRUE)", "log(x, 2)", "log(x, k + 1)",
  "log(x, base = 10)", "log(base = 3, x)", "round(x)", "round(z, 1)", "round(10 * x, -1)",
  "round(w, digits = 1)", "ceiling(z) + floor(z) + trunc(z) + sign(z)", "as.integer(z)",
  "ifelse(x > 2, z, w)", "ifelse(no = z, yes = w, test = flag)", "ifelse(k - 1, 5, 7)",
  "ifelse(x > 3, 2, ifelse(x > 1, 1, 0))", "plogis(z) + pnorm(z) + atan(z) + expm1(z)",
  # Summaries.
  "x - mean(x)", "x / max(x)", "(x - median(x)) / sd(x)", "x / var(x)", "x / sum(flag)",
  "x / length(x)", "x > quantile(x, 0.3)", "x - min(1, 2)", "x - mean(z, na.rm = TRUE)",
  # Names.
  "`a b` - `a.b`", "a.b * 2", "`class` + class", "exp(exp)", "`x` * exp(`x`)", "pi * c + I"
)
terms <- c(
  "x + g", "0 + g", "g - 1", "g + (x - 1)", "-1 + x + 1", "x - 0", "x * g", "g * h - g", "g:x",
  "g / x", "(x + z) / w", "x %in% g", "g + x %in% g", "x %in% (z + w)", "(x + z + w)^2",
  "(x + z + w)^7", "(x + z + w)^2 - x:z", "x * z * w - x:z:w", "x:x + x", "(x + z):w", "z:x + x:z",
  "log(x) * g", "scale(`a b`) + scale(`a.b`)", "scale(x, scale = FALSE)", "scale(x, 1, 2)",
  "scale(x, center = F)", "poly(x, 3)", "poly(x, 2, raw = T)", "poly(`a b`, 2) + poly(a.b, 2)",
  "bs(x, df = 5)", "bs(x, knots = c(1.5, 3))", "bs(x, 4, degree = 2)",
  "bs(x, knots = quantile(x, c(0.3, 0.6)))", "factor(k)", "as.factor(`class`)", "factor(k %% 2)",
  "factor(k, levels = c(3, 1, 2))", "factor(k, c('2', '1', '3'))", "factor(k, labels = c('u', 'v', 'v'))",
  "relevel(g, 'c')", "relevel(g, ref = 2)", "relevel(factor(k), ref = '3')", "C(g, contr.sum)",
  "ifelse(x > 2, 'high', 'low')", "ifelse(k > 2, '3+', k)", "as.character(k)",
  "cut(x, c(0, 1.5, 3, Inf))", "cut(k, 0:3)", "cut(k, 1:4, right = FALSE)", "cut(x, 3)",
  "cut(k, c(1, 2, 3), include.lowest = TRUE)", "cut(x, c(0, 2, 9), labels = c('z', 'a'))",
  "cut(x, seq(0, 6, by = 2), labels = FALSE)", "cut(x, quantile(x), include.lowest = TRUE)"
)
formulas <- c(sprintf("0 + as.numeric(%s)", values), terms)
cells <- function(text) {
  columns <- suppressWarnings(model.matrix(as.formula(paste("~", text)), d))
  stopifnot(nrow(columns) == nrow(d))
  paste(signif(columns, 12), collapse = " ")
}
lines <- paste(formulas, sapply(formulas, cells), sep = "\t")
writeLines(c(paste("#", R.version.string), lines), "formulas.tsv")
