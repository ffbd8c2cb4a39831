//! `https://USER:PASSWORD@HOST/PATH?..`. The options that xweir knows are its own, and all others go to the origin.

use percent_encoding::percent_decode_str;
use reqwest::header::{AUTHORIZATION, HeaderName, HeaderValue};
use reqwest::{RequestBuilder, Url};
use xweir_query::Result;
use xweir_xml::chars;

use crate::database::network::url::bad_url;
use crate::files::container::remote::{Network, Secret, failure};
use crate::files::url::Options;

/// For a URL that ends in `/`.
const DEFAULT_NAME: &str = "index.xml";

#[derive(Clone)]
pub struct WebUrl {
    /// With no credentials and none of xweir's options.
    pub target: Url,
    pub network: Network,
    credentials: Credentials,
}

#[derive(Clone)]
enum Credentials {
    None,
    WrittenPassword { user: String, password: String },
    Password { user: String, password: Secret },
    BearerToken(Secret),
    TokenInHeader(HeaderName, Secret),
    TokenInParameter(String, Secret),
}

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into()
}

impl WebUrl {
    pub fn parse(address: &str, options: &mut Options) -> Result<WebUrl> {
        let malformed = |cause: &dyn std::fmt::Display| {
            bad_url(format!("the URL is malformed ({cause}); write /, ? or # in a password as %2F, %3F or %23"))
        };
        let mut target = Url::parse(address).map_err(|error| malformed(&error))?;
        let network = Network::take_from(options)?;
        let credentials = Credentials::take_from(&target, options)?;
        target.set_username("").and(target.set_password(None)).map_err(|()| malformed(&"it has no host"))?;
        let for_origin = options.take_rest().join("&");
        target.set_query(Some(for_origin.as_str()).filter(|query| !query.is_empty()));
        Ok(WebUrl { target, network, credentials })
    }

    /// What queries call the document.
    pub fn name(&self) -> String {
        let last_step = self.target.path().rsplit('/').next().unwrap_or_default();
        let plain = decoded(last_step);
        if last_step.is_empty() {
            DEFAULT_NAME.into()
        } else if plain.contains('/') || chars::find_illegal(&plain).is_some() {
            last_step.into()
        } else {
            plain
        }
    }

    /// Adds the credentials to a request for `url`, unless a redirect has led away from where they belong.
    pub fn authorize(&self, request: impl FnOnce(Url) -> RequestBuilder, mut url: Url) -> Result<RequestBuilder> {
        let is_upgrade = url.scheme() == "https" && url.host() == self.target.host() && url.port().is_none();
        if url.origin() != self.target.origin() && !(is_upgrade && self.target.port().is_none()) {
            return Ok(request(url));
        }
        let in_header = |text: String| {
            let mut value = HeaderValue::try_from(text).map_err(|_| failure("the token has a line end in it"))?;
            value.set_sensitive(true);
            Ok::<_, xweir_query::Error>(value)
        };
        Ok(match &self.credentials {
            Credentials::None => request(url),
            Credentials::WrittenPassword { user, password } => request(url).basic_auth(user, Some(password)),
            Credentials::Password { user, password } => request(url).basic_auth(user, Some(password.read()?)),
            Credentials::BearerToken(token) => {
                request(url).header(AUTHORIZATION, in_header(format!("Bearer {}", token.read()?))?)
            }
            Credentials::TokenInHeader(name, token) => request(url).header(name, in_header(token.read()?)?),
            Credentials::TokenInParameter(name, token) => {
                if !url.query_pairs().any(|(own_name, _)| own_name == *name) {
                    url.query_pairs_mut().append_pair(name, &token.read()?);
                }
                request(url)
            }
        })
    }
}

impl Credentials {
    fn take_from(url: &Url, options: &mut Options) -> Result<Credentials> {
        let user = decoded(url.username());
        let password = Secret::take_from(options, "password")?;
        let token = Secret::take_from(options, "token")?;
        let header = options.take_as("in_header", "the name of a header", |name| name.parse().ok())?;
        let parameter = options.take("in_parameter")?;
        if token.is_none() && (header.is_some() || parameter.is_some()) {
            return Err(bad_url("in_header and in_parameter say where a token goes; add token_env or token_file"));
        }
        match (url.password(), password, token) {
            (None, None, None) if user.is_empty() => Ok(Credentials::None),
            (None, None, _) if !user.is_empty() => {
                Err(bad_url("the URL has a user; add password_env or password_file"))
            }
            (Some(password), None, None) => Ok(Credentials::WrittenPassword { user, password: decoded(password) }),
            (None, Some(password), None) => Ok(Credentials::Password { user, password }),
            (None, None, Some(token)) => match (header, parameter) {
                (None, None) => Ok(Credentials::BearerToken(token)),
                (Some(name), None) => Ok(Credentials::TokenInHeader(name, token)),
                (None, Some(name)) => Ok(Credentials::TokenInParameter(name, token)),
                (Some(_), Some(_)) => Err(bad_url("give only one of in_header and in_parameter")),
            },
            _ => Err(bad_url("give only one of a password, password_env, password_file, token_env and token_file")),
        }
    }
}
