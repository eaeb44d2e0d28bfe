//! `e2e/run` runs the modules in groups: `install`, `pruning` and `platforms` first and alone, `outages` last and alone,
//! and `extended` only when named.

mod checks;
mod commands;
mod extended;
mod feeds;
mod fields;
mod gitops;
mod install;
mod monitoring;
mod outages;
mod parking;
mod platforms;
mod pruning;
mod restarts;
mod restores;
mod rows;
mod scaling;
mod security;
mod swaps;
mod tables;
mod tenants;
mod upkeep;
