//! The pin and the transform of a request.

use lockstep_proto::v1::pin::To;
use lockstep_proto::v1::{Pin, Range, Transform};
use tonic::Status;

#[derive(Clone, Default)]
pub struct Parameters {
    pub pin: Option<Pin>,
    pub transform: Option<Transform>,
}

impl Parameters {
    pub fn parse(query: &str) -> Result<Self, Status> {
        let mut all = Self::default();
        url::form_urlencoded::parse(query.as_bytes()).try_for_each(|(name, value)| all.set(&name, &value))?;
        Ok(all)
    }

    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Status> {
        let invalid = |form: &str| Status::invalid_argument(format!("{name} takes {form}"));
        let range = || {
            let (offset, limit) = value.split_once(',').map_or((value, None), |(a, b)| (a, Some(b)));
            let numbers = offset.parse().ok().zip(limit.map(str::parse).transpose().ok());
            numbers
                .map(|(offset, limit)| Range { offset, limit })
                .ok_or_else(|| invalid("OFFSET or OFFSET,LIMIT"))
        };
        match name {
            "version" => self.pin_to(To::Version(value.parse().map_err(|_| invalid("a number"))?))?,
            "min_epoch" => self.pin_to(To::MinEpoch(value.parse().map_err(|_| invalid("a number"))?))?,
            "digest" => self.pin_to(To::Digest(value.into()))?,
            "channel" => self.pin.get_or_insert_default().channel = value.into(),
            "fields" => {
                self.transform.get_or_insert_default().fields.extend(value.split(',').map(String::from))
            }
            "items" => self.transform.get_or_insert_default().items = Some(range()?),
            "bytes" => self.transform.get_or_insert_default().bytes = Some(range()?),
            _ => {
                let known = "version, digest, min_epoch, channel, fields, items and bytes";
                return Err(Status::invalid_argument(format!("the parameters are {known}, not {name:?}")));
            }
        }
        Ok(())
    }

    fn pin_to(&mut self, to: To) -> Result<(), Status> {
        match self.pin.get_or_insert_default().to.replace(to) {
            Some(_) => Err(Status::invalid_argument("give only one of version, digest and min_epoch")),
            None => Ok(()),
        }
    }
}
