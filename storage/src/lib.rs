//! Object storage by URL: clients, credentials and allowed sources.
