# Writes the bundled data sets from R's survival package.
# From the repository root: Rscript experiments/make_datasets.R
library(survival)

save_as <- function(frame, name) {
  path <- file.path("msmjax", "datasets", paste0(name, ".csv"))
  write.csv(frame, path, row.names = FALSE, quote = FALSE)
}

# colon has two rows per patient: recurrence (etype 1) and death (etype 2).
recurrence <- colon[colon$etype == 1, ]
death <- colon[colon$etype == 2, ]
# Half a day keeps a recurrence on the last day apart from a death without recurrence.
last_day <- recurrence$status == 1 & recurrence$time == death$time
save_as(data.frame(
  time1 = recurrence$time, event1 = pmax(recurrence$status, death$status),
  Stime = death$time + 0.5 * last_day, event = death$status,
  rx = death$rx, sex = death$sex, age = death$age
), "colon")

# heart has a second row for each patient who had a transplant.
first <- heart[!duplicated(heart$id), ]
last <- heart[!duplicated(heart$id, fromLast = TRUE), ]
save_as(data.frame(
  time1 = first$stop, event1 = pmax(last$transplant == 1, last$event),
  Stime = last$stop, event = last$event,
  age = first$age, year = first$year, surgery = first$surgery
), "heart")

first <- bladder2[bladder2$enum == 1, ]
second <- bladder2[bladder2$enum == 2, ]
second <- second[match(first$id, second$id), ]
or_zero <- function(x) ifelse(is.na(x), 0, x)
save_as(data.frame(
  time1 = first$stop, event1 = first$event,
  time2 = or_zero(second$stop - second$start), event2 = or_zero(second$event),
  rx = first$rx, number = first$number, size = first$size
), "bladder")

stays_of <- function(patient) {
  moves <- sort(c(response = patient$crtime, transplant = patient$txtime, relapse = patient$rltime))
  # One patient responded on the day of the transplant: date the response a day earlier.
  if (isTRUE(patient$crtime == patient$txtime)) moves["response"] <- patient$crtime - 1
  stays <- data.frame(
    id = patient$id, entry = c(0, moves), exit = c(moves, patient$futime),
    from = c("entry", names(moves)),
    to = c(names(moves), if (patient$death == 1) "death" else "cens"),
    trt = patient$trt, sex = patient$sex, row.names = NULL
  )
  stays[stays$entry < stays$exit | stays$to != "cens", ]
}
save_as(do.call(rbind, lapply(split(myeloid, myeloid$id), stays_of)), "myeloid")
