mod answers;
mod copies;
mod departures;
mod order;
mod outage;
mod resources;
mod schedule;
