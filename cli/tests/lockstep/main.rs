mod data;
mod dev;
mod history;
mod processes;
