mod placement;
mod record;
mod scenarios;
mod simulation;
