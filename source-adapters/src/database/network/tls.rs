//! TLS as the URL asks for it. The files are read for each connection, so that they can be renewed.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use xweir_query::{Error, Result};

use super::failure;
use super::url::{Parameters, Protocol, bad_url};

/// From the least demanding to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Disable,
    /// Only if the server insists.
    Allow,
    /// If the server can.
    Prefer,
    Require,
    VerifyAuthority,
    VerifyName,
}

const POSTGRES_MODES: [(&str, Mode); 6] = [
    ("disable", Mode::Disable),
    ("allow", Mode::Allow),
    ("prefer", Mode::Prefer),
    ("require", Mode::Require),
    ("verify-ca", Mode::VerifyAuthority),
    ("verify-full", Mode::VerifyName),
];
const MYSQL_MODES: [(&str, Mode); 5] = [
    ("DISABLED", Mode::Disable),
    ("PREFERRED", Mode::Prefer),
    ("REQUIRED", Mode::Require),
    ("VERIFY_CA", Mode::VerifyAuthority),
    ("VERIFY_IDENTITY", Mode::VerifyName),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tls {
    pub mode: Mode,
    /// `None` for the system's.
    authorities: Option<PathBuf>,
    /// A client's certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The URL's names for the mode and the authorities.
    names: [&'static str; 2],
}

fn unusable(path: &Path, cause: impl Display) -> Error {
    failure(format!("cannot use {} for TLS ({cause}); give a PEM file that is not encrypted", path.display()))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let found = found.map_err(|error| unusable(path, error))?;
    if found.is_empty() { Err(unusable(path, "it has no certificate")) } else { Ok(found) }
}

impl Tls {
    pub fn from_parameters(protocol: Protocol, parameters: &Parameters) -> Result<Tls> {
        let (modes, [mode_name, roots_name, certificate_name, key_name]) = match protocol {
            Protocol::Postgres => (&POSTGRES_MODES[..], ["sslmode", "sslrootcert", "sslcert", "sslkey"]),
            Protocol::Mysql => (&MYSQL_MODES[..], ["ssl-mode", "ssl-ca", "ssl-cert", "ssl-key"]),
        };
        let read_mode = |written: &String| {
            let found = modes.iter().find(|(name, _)| name.eq_ignore_ascii_case(written));
            let names = || modes.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
            found.map(|(_, mode)| *mode).ok_or_else(|| bad_url(format!("{mode_name} is one of {}", names())))
        };
        let roots = parameters.get(roots_name).map(String::as_str);
        let mode = match (parameters.get(mode_name).map(read_mode).transpose()?, roots) {
            (None | Some(Mode::VerifyName), Some("system")) => Mode::VerifyName,
            // Anyone can get a public authority's certificate for some name or other.
            (_, Some("system")) => return Err(bad_url("sslrootcert=system needs sslmode=verify-full")),
            (Some(Mode::VerifyAuthority), None) => {
                return Err(bad_url(format!(
                    "this {mode_name} needs the authority's certificate; add {roots_name}=PATH"
                )));
            }
            (None | Some(Mode::Require), Some(_)) => Mode::VerifyAuthority,
            (mode, _) => mode.unwrap_or(Mode::Prefer),
        };
        let identity = match (parameters.get(certificate_name), parameters.get(key_name)) {
            (Some(certificate), Some(key)) => Some((certificate.into(), key.into())),
            (None, None) => None,
            _ => return Err(bad_url(format!("give both {certificate_name} and {key_name}, or neither"))),
        };
        let authorities = roots.filter(|&roots| roots != "system").map(Into::into);
        Ok(Tls { mode, authorities, identity, names: [mode_name, roots_name] })
    }

    /// Those that the server's certificate must lead to. Empty if it is not checked.
    pub fn authorities(&self) -> Result<Vec<CertificateDer<'static>>> {
        let mut found = match &self.authorities {
            _ if self.mode < Mode::VerifyAuthority => return Ok(Vec::new()),
            Some(path) => certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        found.retain(|certificate| RootCertStore::empty().add(certificate.clone()).is_ok());
        if found.is_empty() { Err(self.refusal("there is no usable authority")) } else { Ok(found) }
    }

    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler")]
    pub fn client_config(&self) -> Result<ClientConfig> {
        let provider = crypto::ring::default_provider();
        let (pinned, mut roots) = (self.authorities()?, RootCertStore::empty());
        roots.add_parsable_certificates(pinned.iter().cloned());
        let verifier =
            Verifier { mode: self.mode, roots, pinned, algorithms: provider.signature_verification_algorithms };
        let builder = ClientConfig::builder_with_provider(Arc::new(provider)).with_safe_default_protocol_versions();
        let builder = builder.map_err(failure)?.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let Some((certificate, key)) = &self.identity else { return Ok(builder.with_no_client_auth()) };
        let secret = PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(key, error))?;
        builder.with_client_auth_cert(certificates(certificate)?, secret).map_err(|error| unusable(key, error))
    }

    pub fn refusal(&self, cause: impl Display) -> Error {
        let [mode, roots] = self.names;
        failure(format!("TLS with the database failed ({cause}); check the URL's host, {mode} and {roots}"))
    }
}

/// Checks as much of the server's certificate as the mode asks for.
#[derive(Debug)]
struct Verifier {
    mode: Mode,
    roots: RootCertStore,
    /// A server that signed its own certificate is given as its own authority, which path building would refuse.
    pinned: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.mode >= Mode::VerifyAuthority {
            let parsed = ParsedCertificate::try_from(certificate)?;
            if !self.pinned.contains(certificate) {
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    &self.roots,
                    intermediates,
                    now,
                    self.algorithms.all,
                )?;
            }
            if self.mode == Mode::VerifyName {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
