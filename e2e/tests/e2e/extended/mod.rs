//! Too slow for every change. Each has a script in `e2e/extended.d`.

mod deadlines;
mod embedded;
mod families;
mod feast;
mod flux;
mod jobs;
mod large;
mod prometheus;
mod upgrade;
