//! Where a stored value has the column of `--latest-by`.

use lockstep_rows::json;

use super::names::is_alike;
use crate::cell::Kind;
use crate::record::stamp::of_cell;

#[derive(Clone)]
pub(crate) enum StampPlace {
    Whole,
    Field(String),
}

impl StampPlace {
    /// Of a value as readers get it. Empty if it has none.
    pub fn stamp_in(&self, value: &[u8]) -> Vec<u8> {
        let (mut cell, mut stamp) = (value.into(), Vec::new());
        if let Self::Field(wanted) = self {
            let mut fields = Vec::new();
            // A value that is no object has no fields.
            json::members(value, |name, json| fields.push((name, json))).ok();
            let exact = fields.iter().find(|(name, _)| name == wanted);
            let field = exact.or_else(|| fields.iter().find(|(name, _)| is_alike(name, wanted)));
            let spelled = field.map_or("", |(_, json)| json);
            cell = json::text(spelled).map_or(spelled.into(), |text| text.as_bytes().to_vec());
        }
        let cell: Vec<u8> = cell;
        of_cell(&cell, Kind::Text, &mut stamp).map_or(Vec::new(), |()| stamp)
    }
}
