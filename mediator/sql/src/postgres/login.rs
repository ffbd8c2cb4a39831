//! From a client's startup message to its session: SCRAM and the first settings.

use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use pgwire::api::auth::sasl::SCRAM_SHA_256_METHOD;
use pgwire::api::auth::sasl::scram::{ScramSecret, ScramServerAuth};
use pgwire::messages::startup::{Authentication, PasswordMessageFamily, Startup};
use pgwire::messages::{PgWireBackendMessage as Backend, PgWireFrontendMessage as Frontend};
use xweir_core::{Credential, Mediator, Scram};
use xweir_net::token;
use xweir_net::transport::Seat;
use xweir_query::{Error, ErrorKind, Result};

use super::Socket;
use crate::error::state;
use crate::{Engine, Options, Session};

/// It is the same for a user who does not exist.
fn refusal() -> Error {
    Error::new(ErrorKind::Unauthenticated, "the user or the password is wrong; the password is the user's token")
}

async fn exchange(socket: &mut Socket, challenge: Authentication) -> Result<PasswordMessageFamily> {
    socket.send(Backend::Authentication(challenge)).await.map_err(|_| refusal())?;
    match socket.next().await {
        Some(Ok(Ok(Frontend::PasswordMessageFamily(answer)))) => Ok(answer),
        _ => Err(refusal()),
    }
}

pub async fn authenticate(
    mediator: &Mediator,
    socket: &mut Socket,
    seat: &Seat,
    startup: &Startup,
) -> Result<Credential> {
    mediator.catch_up().await;
    if mediator.is_open_to(seat.is_local()) {
        return Ok(Credential::None { is_local: seat.is_local() });
    }
    let name = startup.parameters.get("user").map_or("", String::as_str);
    let (user, noise) = (mediator.user(name), token::random::<32>().to_vec());
    let stand_in = Scram { salt: Scram::salt_for(name), stored_key: noise.clone(), server_key: noise };
    let Scram { salt, stored_key, server_key } = user.as_ref().map_or(stand_in, |user| user.scram.clone());
    let secret = ScramSecret::Verifier { salt, iterations: Scram::ITERATIONS.get() as usize, stored_key, server_key };

    let first = exchange(socket, Authentication::SASL(vec![SCRAM_SHA_256_METHOD.into()])).await?;
    let first = first.into_sasl_initial_response().ok().and_then(|first| first.data).ok_or_else(refusal)?;
    let (challenge, waiting) =
        ScramServerAuth::new().on_client_first_message_with_secret(&first, secret).map_err(|_| refusal())?;
    let proof = exchange(socket, Authentication::SASLContinue(challenge.into())).await?.into_sasl_response();
    let signature = proof.and_then(|proof| waiting.on_client_final_message(&proof.data)).map_err(|_| refusal())?;
    let user = user.filter(|_| signature.starts_with("v=")).ok_or_else(refusal)?;
    socket.feed(Backend::Authentication(Authentication::SASLFinal(signature.into()))).await.map_err(|_| refusal())?;
    Ok(Credential::TokenHash(user.token_hash.clone()))
}

/// Fails if the connection may not go on to a login.
pub fn check(seat: &Seat, lacks_tls: bool) -> Result<()> {
    match &seat.refusal {
        Some(refusal) => Err(Error::new(state::TOO_MANY_CONNECTIONS, refusal)),
        None if lacks_tls => {
            Err(Error::new(state::NOT_ALLOWED, "this server takes only TLS; connect with sslmode=verify-full"))
        }
        None => Ok(()),
    }
}

pub fn session(engine: Arc<Engine>, startup: &Startup, process: i32) -> Result<Session> {
    let session = Session::new(engine, Options::default());
    let set = |name: &str, value: &str| session.settings.set(&name.to_lowercase(), Some(value), false);
    for (name, value) in &startup.parameters {
        set(name, value)?;
    }
    // As in PGOPTIONS="-c xweir.cache=off --statement_timeout=5s".
    for option in startup.parameters.get("options").iter().flat_map(|options| options.split_whitespace()) {
        option
            .trim_start_matches("-c")
            .trim_start_matches("--")
            .split_once('=')
            .map_or(Ok(()), |(name, value)| set(name, value))?;
    }
    set("process", &process.to_string())?;
    session.settings.keep_as_initial();
    Ok(session)
}
