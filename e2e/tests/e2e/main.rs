//! `e2e/run` runs the modules in groups: `install` first and alone, `outages` last and alone, and `flux`
//! and `jobs` only when named.

mod commands;
mod fields;
mod flux;
mod gitops;
mod install;
mod jobs;
mod monitoring;
mod outages;
mod scaling;
mod security;
mod swaps;
mod upkeep;
