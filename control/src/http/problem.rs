//! Errors as HTTP replies, and request bodies that give such errors.

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Error, ErrorKind, input};

/// A call of eight terminations with every key needs a tenth of this.
pub(super) const MAX_BODY_OCTETS: usize = 64 * 1024;

/// Why a request was refused. It has changed nothing.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Problem {
    #[serde(skip)]
    status: StatusCode,
    pub error: Detail,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Detail {
    /// Stable, for programs.
    pub code: String,
    /// The key at fault, as in `terminations[1].remote`; empty if there is none.
    pub place: String,
    pub cause: String,
    pub remedy: String,
}

impl Problem {
    pub(super) fn new(status: StatusCode, code: &str, cause: String, remedy: &str) -> Self {
        let error =
            Detail { code: code.into(), place: String::new(), cause, remedy: remedy.into() };
        Self { status, error }
    }

    pub(super) fn syntax(cause: String, remedy: &str) -> Self {
        Error::new(ErrorKind::Syntax, cause, remedy).into()
    }
}

impl From<Error> for Problem {
    fn from(Error { kind, place, cause, remedy }: Error) -> Self {
        use ErrorKind::*;
        let status = match kind {
            // With no place, it is the URL that names what is not there.
            UnknownCall | UnknownCircuit if place.0.is_empty() => StatusCode::NOT_FOUND,
            NameInUse | PortInUse | TimeslotInUse | Immutable => StatusCode::CONFLICT,
            Exhausted | Overloaded | Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_REQUEST,
        };
        let (code, place) = (kind.code().into(), place.to_string());
        Self { status, error: Detail { code, place, cause, remedy } }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        // The extension is for the log.
        (self.status, challenge, Extension(self.error.clone()), Json(self)).into_response()
    }
}

/// A JSON body, whatever its `Content-Type`: as it is understood, and as it came.
pub(super) struct Body<T>(pub T, pub serde_json::Value);

impl<T: DeserializeOwned, S: Sync + Send> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let too_large = || {
            let cause = format!("the body is over {MAX_BODY_OCTETS} octets");
            Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "too_large",
                cause,
                "send one call a request",
            )
        };
        let length = request.headers().get(header::CONTENT_LENGTH);
        let length = length.and_then(|value| value.to_str().ok()?.parse::<usize>().ok());
        if length.is_some_and(|length| length > MAX_BODY_OCTETS) {
            return Err(too_large());
        }
        match Bytes::from_request(request, state).await {
            Ok(body) => {
                let json = input::parse_json(&body)?;
                Ok(Self(input::from_value(&json)?, json))
            }
            Err(error) if error.status() == StatusCode::PAYLOAD_TOO_LARGE => Err(too_large()),
            Err(error) => Err(Problem::syntax(error.body_text(), "send the request again")),
        }
    }
}

/// The `{id}` of a URL.
pub(super) struct Id(pub String);

impl<S: Sync + Send> FromRequestParts<S> for Id {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = Path::from_request_parts(parts, state).await;
        path.map(|Path(id)| Self(id)).map_err(|e| Problem::syntax(e.body_text(), "correct the URL"))
    }
}
