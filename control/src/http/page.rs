//! Long lists, a page at a time.

use std::ops::ControlFlow;

use axum::extract::{FromRequestParts, Query};
use axum::http::header;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Problem;
use crate::error::within;

const MAX_ITEMS: usize = 1000;

/// Which part of a long list is wanted.
#[derive(Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Page {
    /// The `next` of the page before.
    pub after: Option<String>,
    /// The default is 1,000.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

impl<S: Sync + Send> FromRequestParts<S> for Page {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let Query(page): Query<Self> = Query::try_from_uri(&parts.uri)
            .map_err(|error| Problem::syntax(error.body_text(), "use `?after=ID&limit=N`"))?;
        within("limit", page.limit.unwrap_or(MAX_ITEMS), 1..=MAX_ITEMS)?;
        Ok(page)
    }
}

/// A page's JSON. It is written item by item, as a whole page would take milliseconds.
pub(super) struct Listing {
    json: Vec<u8>,
    room: usize,
    last: Value,
    has_more: bool,
}

impl Listing {
    /// `key` holds the items.
    pub(super) fn new(key: &str, page: &Page) -> Self {
        let (json, room) = (format!(r#"{{"{key}":["#).into(), page.limit.unwrap_or(MAX_ITEMS));
        Self { json, room, last: Value::Null, has_more: false }
    }

    /// Breaks at the first item that the page has no room for.
    pub(super) fn add(&mut self, id: impl Into<Value>, item: &impl Serialize) -> ControlFlow<()> {
        if self.room == 0 {
            self.has_more = true;
            return ControlFlow::Break(());
        }
        self.json.extend((!self.last.is_null()).then_some(b','));
        serde_json::to_writer(&mut self.json, item).expect("all maps have text keys");
        (self.room, self.last) = (self.room - 1, id.into());
        ControlFlow::Continue(())
    }
}

impl IntoResponse for Listing {
    fn into_response(mut self) -> Response {
        let next = if self.has_more { self.last } else { Value::Null };
        self.json.extend(format!(r#"],"next":{next}}}"#).as_bytes());
        ([(header::CONTENT_TYPE, "application/json")], self.json).into_response()
    }
}
