mod answers;
mod order;
mod resources;
mod schedule;
