//! Certificates and keys from PEM files. Every error names its file.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::ServerCertVerifier;
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;
use tonic::transport::{Certificate, ClientTlsConfig};

use crate::{Result, Unusable};

fn unusable(path: &Path, cause: impl Display) -> Unusable {
    Unusable(format!("cannot use {} for TLS: {cause}", path.display()))
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|error| unusable(path, error))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| unusable(path, "it holds no certificate in PEM"))
}

fn authorities(path: &Path) -> Result<Arc<RootCertStore>> {
    let mut store = RootCertStore::empty();
    certificates(path)?.into_iter().try_for_each(|root| store.add(root)).map_err(|error| unusable(path, error))?;
    Ok(Arc::new(store))
}

fn system_authorities() -> Arc<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(store)
}

/// A chain of certificates, and its key.
#[derive(Clone)]
pub struct Identity {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Identity {
    fn load(&self) -> Result<CertifiedKey> {
        let chain = certificates(&self.certificate)?;
        // The parser's error could show a line of the key.
        let key = PrivateKeyDer::from_pem_slice(&read(&self.key)?);
        let key = key.map_err(|_| unusable(&self.key, "it holds no unencrypted private key in PEM"))?;
        CertifiedKey::from_der(chain, key, &provider()).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                unusable(&self.key, format_args!("it is not the key of {}", self.certificate.display()))
            }
            rustls::Error::InvalidCertificate(_) => unusable(&self.certificate, error),
            error => unusable(&self.key, error),
        })
    }

    /// Fails unless a client that trusts `authority`, or else the system's, would take it from `host`, now.
    pub fn check_for(&self, host: &str, authority: Option<&Path>) -> Result<()> {
        let trusted = authority.map_or("the system's authorities".into(), |path| path.display().to_string());
        let (chain, refused) = (certificates(&self.certificate)?, |cause: &dyn Display| {
            unusable(&self.certificate, format_args!("checked for {host} against {trusted}: {cause}"))
        });
        let name = ServerName::try_from(host).map_err(|error| refused(&error))?;
        // First, since the verifier gives only one cause, and this one holds under any authority.
        ParsedCertificate::try_from(&chain[0])
            .and_then(|own| verify_server_name(&own, &name))
            .map_err(|error| refused(&error))?;
        let roots = authority.map_or_else(|| Ok(system_authorities()), authorities)?;
        let verifier = WebPkiServerVerifier::builder_with_provider(roots, provider()).build();
        let verifier = verifier.map_err(|error| refused(&error))?;
        let verified = verifier.verify_server_cert(&chain[0], &chain[1..], &name, &[], UnixTime::now());
        verified.map(drop).map_err(|error| refused(&error))
    }
}

#[derive(Clone)]
pub struct ServerTls(ServerConfig);

impl ServerTls {
    /// With `client_authority`, every client must show a certificate that it has signed.
    pub fn load(identity: &Identity, client_authority: Option<&Path>) -> Result<ServerTls> {
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| unusable(&identity.certificate, error))?;
        let builder = match client_authority {
            Some(path) => {
                let verifier = WebPkiClientVerifier::builder_with_provider(authorities(path)?, provider()).build();
                builder.with_client_cert_verifier(verifier.map_err(|error| unusable(path, error))?)
            }
            None => builder.with_no_client_auth(),
        };
        Ok(ServerTls(builder.with_cert_resolver(Arc::new(rustls::sign::SingleCertAndKey::from(identity.load()?)))))
    }

    /// `protocol` is the name in ALPN.
    pub fn acceptor(&self, protocol: &str) -> TlsAcceptor {
        let mut config = self.0.clone();
        config.alpn_protocols = vec![protocol.into()];
        Arc::new(config).into()
    }
}

#[derive(Clone)]
pub struct ClientTls(pub(super) ClientTlsConfig);

impl ClientTls {
    /// With no `authority`, the system's are trusted.
    pub fn load(authority: Option<&Path>, identity: Option<&Identity>) -> Result<ClientTls> {
        let mut config = match authority {
            Some(path) => ClientTlsConfig::new()
                .ca_certificate(Certificate::from_pem(authorities(path).and_then(|_| read(path))?)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        if let Some(identity @ Identity { certificate, key }) = identity {
            identity.load()?;
            config = config.identity(tonic::transport::Identity::from_pem(read(certificate)?, read(key)?));
        }
        Ok(ClientTls(config))
    }
}

/// For HTTPS. With no `authority`, the system's are trusted.
pub fn client_config(authority: Option<&Path>) -> Result<ClientConfig> {
    let roots = match authority {
        Some(path) => authorities(path)?,
        None => {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            Arc::new(store)
        }
    };
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| Unusable(format!("cannot set up TLS: {error}")))?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}
