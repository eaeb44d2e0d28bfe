mod placement;
mod record;
mod room;
mod scenarios;
mod simulation;
