//! The JSON API. Each route makes the gRPC call of the same purpose, so both obey the same grants and limits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tonic::Status;
use xweir_net::header;
use xweir_proto::packed::mediator_server::Mediator;
use xweir_proto::v1::admin_server::Admin;
use xweir_proto::{json, v1};
use xweir_query::{Error, ErrorKind};

use super::answer;
use crate::admin::Administration;
use crate::gate::Admitted;
use crate::query::Queries;
use crate::{Server, call};

/// tonic panics on a timeout that its header cannot hold.
const LONGEST_TIME: Duration = Duration::from_secs(1 << 30);

type Reply = Result<Response, Status>;

pub struct Call {
    pub server: Arc<Server>,
    pub admitted: Option<Admitted>,
    /// The source or view that the path names.
    pub name: String,
    pub body: Bytes,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Asked {
    query: String,
    language: Option<String>,
    context: Option<String>,
    #[serde(default)]
    bindings: BTreeMap<String, Box<RawValue>>,
    cache: Option<String>,
    max_staleness: Option<String>,
    timeout: Option<String>,
    /// Items past so many are counted, and not sent.
    limit: Option<u64>,
    #[serde(default)]
    analyze: bool,
    #[serde(default)]
    with_plan: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewView {
    name: String,
    query: String,
    language: Option<String>,
    context: Option<String>,
    #[serde(default, rename = "virtual")]
    is_virtual: bool,
}

pub fn reply(value: Value) -> Response {
    as_json(format!("{value}\n").into())
}

fn as_json(body: Body) -> Response {
    ([(CONTENT_TYPE, "application/json")], body).into_response()
}

pub fn error(status: &Status) -> Value {
    json!({"code": header::code(status), "message": status.message()})
}

fn malformed(message: String) -> Status {
    call::status(&Error::new(ErrorKind::BadDefinition, message), "")
}

fn choice<T: Default + Into<i32>>(
    written: &Option<String>,
    parse: fn(&str) -> Option<T>,
    rule: &str,
) -> Result<i32, Status> {
    let parsed = written.as_ref().map_or(Some(T::default()), |word| parse(&word.to_uppercase()));
    parsed.map(Into::into).ok_or_else(|| malformed(rule.into()))
}

fn language(written: &Option<String>) -> Result<i32, Status> {
    choice(written, v1::Language::from_str_name, "`language` is xquery, xql or sql")
}

fn time(written: &Option<String>, key: &str) -> Result<Option<Duration>, Status> {
    let parsed = written.as_deref().map(humantime::parse_duration).transpose();
    Ok(parsed.map_err(|_| malformed(format!("`{key}` is a time, such as \"5s\"")))?.map(|time| time.min(LONGEST_TIME)))
}

impl Asked {
    fn request(&self) -> Result<v1::QueryRequest, Status> {
        // A number keeps its digits.
        let binding = |name: &String, value: &RawValue| match serde_json::from_str(value.get()) {
            Ok(Value::String(text)) => Ok((name.clone(), text)),
            Ok(Value::Number(_) | Value::Bool(_)) => Ok((name.clone(), value.get().into())),
            _ => Err(malformed(format!("the value of {name:?} must be a string, a number or a boolean"))),
        };
        Ok(v1::QueryRequest {
            query: self.query.clone(),
            context: self.context.clone().unwrap_or_default(),
            bindings: self.bindings.iter().map(|(name, value)| binding(name, value)).collect::<Result<_, _>>()?,
            language: language(&self.language)?,
            cache: choice(&self.cache, v1::Cache::from_str_name, "`cache` is auto, prefer, only or off")?,
            max_staleness: time(&self.max_staleness, "max_staleness")?.and_then(|bound| bound.try_into().ok()),
            with_plan: self.with_plan,
            ..Default::default()
        })
    }
}

impl Call {
    fn read<T: DeserializeOwned>(&self) -> Result<T, Status> {
        let body = self.body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&self.body);
        serde_json::from_slice(body)
            .map_err(|error| malformed(format!("the body is not the JSON that this route takes: {error}")))
    }

    fn grpc<T>(&self, message: T) -> tonic::Request<T> {
        let mut call = tonic::Request::new(message);
        if let Some(admitted) = &self.admitted {
            call.extensions_mut().insert(admitted.clone());
        }
        call
    }

    fn timed<T>(&self, message: T, asked: &Asked) -> Result<tonic::Request<T>, Status> {
        let mut call = self.grpc(message);
        if let Some(timeout) = time(&asked.timeout, "timeout")? {
            call.set_timeout(timeout);
        }
        Ok(call)
    }

    fn admin(&self) -> Administration {
        Administration(self.server.clone())
    }

    pub async fn query(self) -> Reply {
        let asked: Asked = self.read()?;
        let request = asked.request()?;
        let is_sql = call::is_sql(request.language);
        let responses = Queries(self.server.clone()).query(self.timed(request, &asked)?).await?.into_inner();
        answer::body(responses, is_sql, asked.limit.unwrap_or(u64::MAX)).await.map(as_json)
    }

    pub async fn explain(self) -> Reply {
        let asked: Asked = self.read()?;
        let call = self.timed(v1::ExplainRequest { query: Some(asked.request()?), analyze: asked.analyze }, &asked)?;
        Ok(reply(json::explanation(Queries(self.server).explain(call).await?.get_ref())))
    }

    pub async fn status(self) -> Reply {
        Ok(reply(json::status(self.admin().status(self.grpc(v1::StatusRequest {})).await?.get_ref())))
    }

    pub async fn describe_source(self) -> Reply {
        let call = self.grpc(v1::SourceName { name: self.name.clone() });
        Ok(reply(json::description(self.admin().describe_source(call).await?.get_ref())))
    }

    pub async fn list_views(self) -> Reply {
        let listed = self.admin().list_views(self.grpc(v1::ListViewsRequest {})).await?;
        Ok(reply(json::list(&listed.get_ref().views, json::view)))
    }

    pub async fn create_view(self) -> Reply {
        let NewView { name, query, language: written, context, is_virtual } = self.read()?;
        let (language, context) = (language(&written)?, context.unwrap_or_default());
        let call = self.grpc(v1::CreateViewRequest {
            name,
            query,
            language,
            context,
            r#virtual: is_virtual,
            ..Default::default()
        });
        Ok(reply(json::view(self.admin().create_view(call).await?.get_ref())))
    }

    pub async fn refresh_view(self) -> Reply {
        let call = self.grpc(v1::ViewName { name: self.name.clone() });
        Ok(reply(json::view(self.admin().refresh_view(call).await?.get_ref())))
    }

    pub async fn drop_view(self) -> Reply {
        self.admin().drop_view(self.grpc(v1::ViewName { name: self.name.clone() })).await.map(|_| reply(json!({})))
    }
}
