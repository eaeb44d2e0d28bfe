//! `e2e/run` runs the modules in groups: `install` and `pruning` first and alone, `outages` last and alone,
//! and `extended` only when named.

mod commands;
mod extended;
mod fields;
mod gitops;
mod install;
mod monitoring;
mod outages;
mod pruning;
mod scaling;
mod security;
mod swaps;
mod upkeep;
