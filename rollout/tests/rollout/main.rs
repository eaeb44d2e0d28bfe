mod placement;
mod scenarios;
mod simulation;
