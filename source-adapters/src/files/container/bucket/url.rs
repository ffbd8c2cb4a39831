//! `s3://BUCKET/PREFIX?..`, and the client for it.

use std::sync::Arc;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::client::{HttpClient, HttpConnector};
use object_store::path::Path;
use object_store::{ClientOptions, RetryConfig};
use percent_encoding::percent_decode_str;
use reqwest::Url;
use xweir_query::Result;

use crate::database::network::url::bad_url;
use crate::files::container::remote::{Network, Secret, failure};
use crate::files::url::Options;

const RETRIES: usize = 3;

#[derive(Clone)]
pub struct BucketUrl {
    pub bucket: String,
    /// With no `/` at its ends.
    pub prefix: String,
    /// Whether the prefix could also be the key of one object.
    pub may_name_an_object: bool,
    pub network: Network,
    endpoint: Option<Url>,
    region: Option<String>,
    credentials: Credentials,
}

#[derive(Clone)]
enum Credentials {
    /// The usual variables if they are set, and otherwise none.
    OfEnvironment,
    /// The same, and otherwise those of the machine or the container, from the cloud's metadata address.
    OrOfMetadata,
    Anonymous,
    Keys {
        access: Secret,
        secret: Secret,
    },
}

/// An access key and its secret.
pub type Keys = Option<(String, String)>;

#[derive(Debug)]
struct Connector(reqwest::Client);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}

fn as_endpoint(text: &str) -> Option<Url> {
    let is_plain = |url: &Url| url.username().is_empty() && url.password().is_none() && url.query().is_none();
    Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()) && is_plain(url))
}

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

impl BucketUrl {
    pub fn parse(address: &str, options: &mut Options) -> Result<BucketUrl> {
        let rest = address.split_once("://").map_or("", |(_, rest)| rest);
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        if !is_name(bucket) {
            return Err(bad_url("write a bucket as s3://BUCKET/PREFIX, with its host in ?endpoint= and no keys"));
        }
        let path = percent_decode_str(prefix).decode_utf8().ok().and_then(|prefix| Path::parse(prefix).ok());
        let path = path.ok_or_else(|| bad_url("the URL's prefix has an empty step, a `..` or a control character"))?;
        Ok(BucketUrl {
            bucket: bucket.into(),
            prefix: path.into(),
            may_name_an_object: !prefix.is_empty() && !prefix.ends_with('/'),
            network: Network::take_from(options)?,
            endpoint: options.take_as("endpoint", "a URL such as https://HOST:PORT", as_endpoint)?,
            region: options.take_as("region", "a name such as eu-west-1", |it| is_name(it).then(|| it.into()))?,
            credentials: Credentials::take_from(options)?,
        })
    }

    /// Those that the URL points to, as they are now.
    pub fn keys(&self) -> Result<Keys> {
        let Credentials::Keys { access, secret } = &self.credentials else { return Ok(None) };
        Ok(Some((access.read()?, secret.read()?)))
    }

    pub fn connect(&self, keys: &Keys) -> Result<Arc<AmazonS3>> {
        let mut builder = AmazonS3Builder::from_env().with_bucket_name(&self.bucket);
        if let Some((key_id, secret_key)) = keys.clone() {
            let credential = object_store::aws::AwsCredential { key_id, secret_key, token: None };
            builder = builder.with_credentials(Arc::new(object_store::StaticCredentialProvider::new(credential)));
        }
        if let Some(region) = &self.region {
            builder = builder.with_region(region);
        }
        let of_environment = || builder.get_config_value(&Key::S3Endpoint).or(builder.get_config_value(&Key::Endpoint));
        let endpoint = match self.endpoint.clone().map(Some).or_else(|| of_environment().as_deref().map(as_endpoint)) {
            Some(None) => return Err(failure("AWS_ENDPOINT_URL must be a URL such as https://HOST:PORT")),
            known => known.flatten(),
        };
        if let Some(endpoint) = &endpoint {
            builder = builder.with_config(Key::S3Endpoint, endpoint.as_str().trim_end_matches('/'));
        }
        let has = |key| builder.get_config_value(&key).is_some();
        let has_own_credentials =
            has(Key::AccessKeyId) || has(Key::SecretAccessKey) || (has(Key::WebIdentityTokenFile) && has(Key::RoleArn));
        // With no credentials, object_store would ask the metadata address for some before it signs.
        let is_anonymous = match self.credentials {
            Credentials::OfEnvironment => !has_own_credentials,
            Credentials::Anonymous => true,
            Credentials::OrOfMetadata | Credentials::Keys { .. } => false,
        };
        let retry = RetryConfig { max_retries: RETRIES, retry_timeout: self.network.timeout, ..RetryConfig::default() };
        let connector = Connector(self.network.client(endpoint.as_ref())?);
        let store = builder.with_skip_signature(is_anonymous).with_retry(retry).with_http_connector(connector).build();
        store.map(Arc::new).map_err(|error| failure(format!("the AWS_ variables are wrong: {error}")))
    }
}

impl Credentials {
    fn take_from(options: &mut Options) -> Result<Credentials> {
        let chosen = options.take_as("credentials", "metadata or none", |text| match text {
            "metadata" => Some(Credentials::OrOfMetadata),
            "none" => Some(Credentials::Anonymous),
            _ => None,
        })?;
        match (chosen, Secret::take_from(options, "access_key")?, Secret::take_from(options, "secret_key")?) {
            (chosen, None, None) => Ok(chosen.unwrap_or(Credentials::OfEnvironment)),
            (None, Some(access), Some(secret)) => Ok(Credentials::Keys { access, secret }),
            _ => Err(bad_url(
                "give both access_key_env and secret_key_env, or their _file forms, and then no `credentials`",
            )),
        }
    }
}
