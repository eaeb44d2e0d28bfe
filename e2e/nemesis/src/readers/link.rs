//! A reader's connection, or its client.

use fastrand::Rng;
use lockstep_client::Client;

use super::request::Request;
use super::{PATIENCE, Route, client, grpc, http, redis};
use crate::rules::answers::Seen;
use crate::scene::Scene;
use crate::schedule::NODES;
use crate::wire::{Connection, Failure};

pub enum Link {
    Raw(Connection),
    Client(Client),
}

impl Link {
    pub async fn open(scene: &Scene, route: Route) -> Result<Self, Failure> {
        if let Some((node, protocol)) = route {
            return Ok(Self::Raw(Connection::open(protocol, scene.port(node)).await?));
        }
        Ok(Self::Client(Client::builder(scene.addresses()).timeout(PATIENCE / 2).connect_lazily()?))
    }

    /// Gives the parts of the answer that must each be of one version.
    pub async fn read(
        &mut self,
        scene: &Scene,
        request: &Request,
        random: &mut Rng,
    ) -> Result<Vec<Seen>, Failure> {
        match self {
            Self::Raw(Connection::Grpc(grpc)) => {
                grpc::read(grpc, request, scene.port(random.u16(..*NODES.start()))).await
            }
            Self::Raw(Connection::Http(http)) => http::read(http, request).await,
            Self::Raw(Connection::Redis(redis)) => redis::read(redis, request, random).await,
            Self::Client(client) => client::read(client, request).await,
        }
    }
}
