# Writes reference.json from trial.csv. Run it in this folder: Rscript reference.R
suppressMessages({library(lmerTest); library(emmeans); library(jsonlite)})
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)
trial <- read.csv("trial.csv", stringsAsFactors = TRUE)
trial$leaf <- factor(as.integer(trial$score > 0))
gaps <- subset(trial, !(arm == "C" & region == "W"))

ask <- function(by, at = NULL, within = NULL, method = "tukey")
  list(by = I(by), at = at, within = within, method = method)

# `ours` is the formula as mixedtrees is given it, if that differs.
case <- function(name, formula, ..., ours = formula, rows = "trial", family = "gaussian",
                 weights = NULL, contrasts = NULL, type3 = family == "gaussian") {
  data <- get(rows)
  arguments <- list(as.formula(formula), data, contrasts = contrasts)
  if (!is.null(weights)) arguments$weights <- data[[weights]]
  fit <- if (family == "gaussian") {
    control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
    do.call(lmer, c(arguments, list(control = control)))
  } else {
    control <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12)
    do.call(glmer, c(arguments, list(family = family, control = control)))
  }
  questions <- lapply(list(...), function(q) {
    grid <- ref_grid(fit, at = if (is.null(q$at)) list() else q$at, data = data, nesting = NULL)
    offset <- if (!is.null(q$at$years)) list(offset = log(q$at$years))
    cells <- do.call(emmeans, c(list(grid, as.character(q$by), by = q$within), offset))
    means <- as.data.frame(summary(cells, type = "response"))
    pairs <- as.data.frame(summary(pairs(cells, adjust = q$method), infer = TRUE))
    pairs <- pairs[setdiff(names(pairs), q$within)]
    names(pairs) <- c("contrast", "estimate", "se", "df", "ci_lower", "ci_upper", "t", "pvalue")
    if (q$method == "tukey" && anyNA(pairs$t)) {
      # Beside an inestimable pair emmeans rounds the degrees of freedom to whole numbers.
      tukey <- function(df) ptukey(sqrt(2) * abs(pairs$t), nrow(means), df, lower.tail = FALSE)
      stopifnot(all.equal(pairs$pvalue, tukey(round(pairs$df))))
      pairs$pvalue <- tukey(pairs$df)
      reach <- pairs$se * qtukey(0.95, nrow(means), pairs$df) / sqrt(2)
      pairs$ci_lower <- pairs$estimate - reach
      pairs$ci_upper <- pairs$estimate + reach
    }
    means <- setNames(tail(as.list(means), 5), c("mean", "se", "df", "ci_lower", "ci_upper"))
    c(q, list(means = lapply(means, I), pairs = lapply(pairs, I)))
  })
  out <- list(name = name, formula = ours, rows = rows, family = family, weights = weights,
              questions = questions)
  if (type3) {
    table <- anova(fit)
    if (name == "nested") {
      # Here anova() tests sex at the first arm alone. The crossed form of the model gives the
      # test over all arms, which does not depend on the order of the levels.
      stopifnot(all.equal(table["sex", "F value"], coef(summary(fit))["sexm", "t value"]^2))
      table["sex", ] <- anova(lmer(y ~ sex * arm + (1 | site), data, control = control))["sex", ]
    }
    out$type3 <- lapply(list(term = rownames(table), F = table$`F value`, df_num = table$NumDF,
                             df_den = table$DenDF, pvalue = table$`Pr(>F)`), I)
  }
  if (name == "slopes") {
    out$coef <- as.list(coef(fit)$site)
    out$joint <- as.list(contestMD(fit, diag(length(fixef(fit)))[2:4, ], rhs = c(0.5, 1, 0)))
  }
  out
}

cases <- list(
  case("one factor", "y ~ region + (1 | site)", ask("region")),
  case("two factors", "y ~ arm * sex + age + smoker + (1 | site)",
       ask("arm"), ask(c("arm", "sex")), ask("arm", within = "sex", method = "bonferroni"),
       ask("smoker"), ask("age", at = list(age = c(30, 60), sex = "m"))),
  case("sum coding", "y ~ arm * region + (1 | site)", ask("region", method = "holm"),
       ours = "y ~ C(arm, Sum) * C(region, Helmert) + (1 | site)",
       contrasts = list(arm = "contr.sum", region = "contr.helmert")),
  case("three factors", "y ~ arm * sex * factor(dose) + (1 | site)", ask("dose", method = "none")),
  case("transforms", "y ~ arm * log(years) + sex * poly(age, 2) + (1 | site)",
       ask("arm", method = "none"), ask("sex", at = list(age = 25))),
  case("slopes", "y ~ arm * age + (years | site)", ask("arm")),
  case("weights", "y ~ arm + region + age + (1 | site)", ask("arm", method = "sidak"),
       weights = "w"),
  case("empty cell", "y ~ arm * region + (1 | site)", ask("arm"), ask("region"),
       ask("arm", within = "region", method = "holm"), rows = "gaps"),
  case("nested", "y ~ sex + sex:arm + (1 | site)", ask("sex")),
  case("no margins", "y ~ age + sex:arm + (1 | site)"),
  case("no intercept", "y ~ 0 + arm * sex + (1 | site)"),
  case("binomial", "ill ~ arm + sex + age + (1 | site)", ask("arm"), family = "binomial"),
  case("poisson", "visits ~ arm + sex + offset(log(years)) + (1 | site)",
       ask("arm"), ask("sex", at = list(years = 1)), family = "poisson"),
  case("tree", "z ~ leaf + (1 | site)", ask("leaf"), ours = "z ~ tree(I(score > 0)) + (1 | site)"),
  case("subgroups", "z ~ leaf * arm + age + (1 | site)", ask("leaf"),
       ask(c("leaf", "arm"), method = "holm"), ask("arm", within = "leaf", method = "none"),
       ours = "z ~ arm * tree(I(score > 0)) + age + (1 | site)")
)
lines <- sapply(cases, toJSON, auto_unbox = TRUE, digits = I(8), null = "null", na = "string")
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "reference.json")
