//! The keys that only a start takes up.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::api::SECRET_KEYS;
use super::pieces::LISTS;

/// Each value by its place, as in `network[0].dscp`.
#[derive(Clone, Debug, Default)]
pub(crate) struct FixedPart(BTreeMap<String, Value>);

impl FixedPart {
    pub(super) fn of(file: &Value) -> Self {
        let mut part = Self::default();
        let tables = file.as_object().into_iter().flatten();
        tables.filter(|(key, _)| !LISTS.contains(&key.as_str())).for_each(|(key, value)| {
            part.add(key.clone(), value);
        });
        // These two are turned on by their tables, however empty.
        let front_ends = ["mgcp", "h248"].into_iter().filter(|key| file.get(key).is_some());
        part.0.extend(front_ends.map(|key| (key.into(), Value::Null)));
        let has_tls = part.0.contains_key("api.tls_certificate");
        SECRET_KEYS.iter().for_each(|key| drop(part.0.remove(&format!("api.{key}"))));
        // A certificate can be replaced, but TLS cannot be turned on or off.
        part.0.extend(has_tls.then(|| ("api.tls_certificate".into(), Value::Null)));
        part
    }

    fn add(&mut self, place: String, value: &Value) {
        match value {
            Value::Object(table) => {
                table.iter().for_each(|(key, value)| self.add(format!("{place}.{key}"), value));
            }
            Value::Array(items) if items.iter().any(Value::is_object) => {
                (0..).zip(items).for_each(|(at, item)| self.add(format!("{place}[{at}]"), item));
            }
            _ => drop(self.0.insert(place, value.clone())),
        }
    }

    /// The places that were added, removed or changed.
    pub(crate) fn changes(&self, new: &Self) -> Vec<String> {
        let places: BTreeSet<&String> = self.0.keys().chain(new.0.keys()).collect();
        places
            .into_iter()
            .filter(|place| self.0.get(*place) != new.0.get(*place))
            .cloned()
            .collect()
    }
}
