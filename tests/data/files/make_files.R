# Writes the files in this folder. From here: Rscript make_files.R
# rotterdam, myeloid and mgus2 are from the survival package (Terry Therneau; LGPL >= 2).
suppressMessages({library(survival); library(mstate); library(msm)})

study <- data.frame(
  id = c("007", "7", "A12", "1e3"), time1 = c(968.5, 3087, 245.75, 523), event1 = c(1L, 0L, 1L, 1L),
  Stime = c(1521.25, 3087, 245.75, 1659.5), event = c(TRUE, FALSE, TRUE, FALSE),
  arm = factor(c("L\u00e9ger", "Contr\u00f4le", "Contr\u00f4le", "L\u00e9ger")),
  age = c(43L, NA, 71L, 58L)
)
ill <- "r\u00e9cidive"
row <- c(1, 1, 2, 3, 4, 4)
long <- data.frame(
  id = study$id[row], entry = c(0, 968.5, 0, 0, 0, 523),
  exit = c(968.5, 1521.25, 3087, 245.75, 523, 1659.5),
  from = c("start", ill, "start", "start", "start", ill),
  to = factor(c(ill, "death", NA, "death", ill, NA)), study[row, c("arm", "age")]
)
wide <- data.frame(
  id = study$id, ill_time = c(968.5, NA, NA, 523), ill_status = c(1, 0, 0, 1),
  death_time = study$Stime, death_status = study$event, study[c("arm", "age")]
)
tables <- list(`illness-death` = study, long = long, wide = wide)
for (name in names(tables)) {
  trial <- tables[[name]]
  write.csv(trial, paste0(name, ".csv"), fileEncoding = "UTF-8")
  write.csv2(trial, paste0(name, ".csv2"), fileEncoding = "UTF-8")
  write.table(trial, paste0(name, ".txt"), fileEncoding = "UTF-8")
  saveRDS(tibble::as_tibble(trial), paste0(name, ".rds"))
  notes <- data.frame(note = "not the trial")
  save(trial, notes, file = paste0(name, ".rda"), compress = "xz")
  trial[] <- lapply(trial, function(x) if (is.factor(x)) as.character(x) else x)
  suppressWarnings(haven::write_sas(trial, paste0(name, ".sas7bdat")))
  system2("gzip", c("-nf", paste0(name, ".sas7bdat")))
}
origin <- as.Date("2019-03-25") + 0:3
saveRDS(data.frame(
  origin, ill_date = origin + c(968, NA, NA, 523), death_date = origin + floor(study$Stime),
  death_status = study$event
), "dates.rds")

counts <- list()
keep <- function(frame, name, table) {
  saveRDS(frame, paste0(name, ".rds"), compress = "xz")
  table <- as.data.frame(as.table(table))
  counts[[name]] <<- data.frame(name, from = table[[1]], to = table[[2]], n = table[[3]])
}
prepared <- msprep(
  c(NA, "ptime", "futime"), c(NA, "pstat", "death"),
  head(subset(mgus2, pstat == 0 | ptime < futime), 150),
  trans.illdeath(c("MGUS", "PCM", "death")), keep = "sex"
)
keep(prepared, "msprep", events(prepared)$Frequencies[, 1:3])

some <- myeloid[1:100, ]
merged <- tmerge(
  some[1:2], some, id = id, death = event(futime, death), sct = event(txtime),
  cr = event(crtime), relapse = event(rltime)
)
merged$event <- factor(
  with(merged, cr + 2 * sct + 4 * relapse + 8 * death), c(0, 1, 2, 4, 8),
  c("none", "CR", "SCT", "relapse", "death")
)
moves <- survcheck(Surv(tstart, tstop, event) ~ 1, merged, id = id)$transitions[, 1:4]
rownames(moves)[1] <- "start"
keep(merged, "tmerge", moves)

set.seed(1)
rates <- rbind(c(-0.3, 0.2, 0.1), c(0.2, -0.4, 0.2), 0)
visits <- simmulti.msm(data.frame(subject = rep(1:40, each = 6), time = 0:5), rates)
keep(visits, "msm", statetable.msm(state, subject, visits))

counts <- do.call(rbind, counts)
moved <- counts$n > 0 & as.character(counts$from) != as.character(counts$to)
write.csv(counts[moved, ], "counts.csv", row.names = FALSE, quote = FALSE)
saveRDS(rotterdam[c("pid", "rtime", "recur", "dtime", "death")], "rotterdam.rds", compress = "xz")

# Columns of many classes, in a workspace that also holds what is no table.
wide <- data.frame(id = 1:4, death_time = c(50, 60, 70, 80), death_status = c(1, 0, 1, 1))
declared <- transform(wide, relapse_time = haven::labelled_spss(c(10, 999, NA, 20), na_values = 999))
tagged <- transform(wide, relapse_time = c(10, haven::tagged_na("b"), NA, 20))
never <- transform(
  wide, relapse_time = haven::labelled_spss(c(10, 999, NA, 20), c(Never = 999), na_range = c(900, Inf))
)
labelled <- data.frame(
  tstop = bit64::as.integer64(c(50, 60, 70, 80)),
  id = bit64::as.integer64(c("9007199254740992", "9007199254740993", "-5", "7")),
  event = haven::labelled(c(1, 0, 2, 1), c(censored = 0, relapse = 1, death = 2)),
  arm = haven::labelled_spss(c(2, 1, 9, 1), c(placebo = 1, drug = 2, refused = 9), na_values = 9),
  age = haven::labelled_spss(c(61, -8, 47, -9), na_range = c(-9, -1)),
  cells = bit64::as.integer64(c(3, NA, 0, -1))
)
start <- as.Date("2021-01-10")
fast <- data.table::data.table(
  origin = data.table::as.IDate(start + 0:1), relapse_date = data.table::as.IDate(start + c(NA, 31)),
  death_date = data.table::as.IDate(start + 182:183), death_status = 1:0
)
zoned <- data.frame(
  origin = as.POSIXct("2021-01-10", tz = "America/New_York"),
  death_date = as.POSIXct("2021-07-11", tz = "America/New_York"), death_status = 1
)
mixed <- transform(zoned, origin = start)
calendar <- zoned
calendar$death_date <- as.POSIXlt(zoned$death_date)
zoneless <- zoned
attr(zoneless$origin, "tzone") <- attr(zoneless$death_date, "tzone") <- ""
monthly <- data.frame(origin = 732, death_date = 738, death_status = 1)
attr(monthly$origin, "format.stata") <- attr(monthly$death_date, "format.stata") <- "%tm"
right <- data.frame(y = Surv(c(5, 6, 7), c(2, 1, 2)), age = c(40, 50, 60))
right$age <- scale(right$age)
right$dose <- cbind(am = 1:3, pm = 4:6)
cause <- factor(c("ill", "dead", "none"), c("none", "ill", "dead"))
several <- data.frame(id = c(1, 1, 2), y = Surv(c(0, 4, 0), c(4, 9, 6), cause))
pair <- data.frame(relapse = Surv(c(3, 8), 1:0), death = Surv(c(5, 8), 1:0))
beside <- transform(wide, y = Surv(death_time, death_status))
lists <- wide
lists$visits <- list(1:2, 3, "a", NULL)
# The family's functions are byte code, whose types a reader must get past.
model <- list(binomial(), coxph(Surv(death_time, death_status) ~ 1, wide), as.raw(1:3), .BaseNamespaceEnv)
save(
  declared, tagged, never, labelled, model, fast, zoned, mixed, calendar, zoneless, monthly, right,
  several, pair, beside, lists, file = "classes.rda", compress = "xz"
)
