//! The certificates that the operator and the nodes of one cluster know each other by.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, SystemTime};
use std::{fmt, fs, io};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose,
};

use crate::text::read_text;

/// Every certificate has this name: the authority is what tells one cluster from another.
pub(crate) const SERVER_NAME: &str = "lockstep";
/// Certificates start this far in the past, for machines whose clocks differ.
const CLOCK_SKEW: Duration = Duration::from_secs(3600);

#[derive(Debug, thiserror::Error)]
#[error("cannot make a certificate: {0}")]
pub struct CertificateError(#[from] rcgen::Error);

/// A cluster's certificate authority, as PEM. Nodes never see its key.
#[derive(Clone, PartialEq, Eq)]
pub struct Authority {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub fn create(lifetime: Duration) -> Result<Self, CertificateError> {
        let key = KeyPair::generate()?;
        let certificate = valid_for(authority_parameters(&key), lifetime).self_signed(&key)?;
        Ok(Self { certificate: certificate.pem(), key: key.serialize_pem() })
    }

    /// Credentials for both ends of a connection, which trust this authority alone.
    pub fn issue(&self, lifetime: Duration) -> Result<Credentials, CertificateError> {
        let signer = KeyPair::from_pem(&self.key)?;
        let issuer = Issuer::new(authority_parameters(&signer), signer);
        let mut parameters = CertificateParams::new([SERVER_NAME.to_owned()])?;
        parameters.distinguished_name = named(SERVER_NAME.into());
        parameters.use_authority_key_identifier_extension = true;
        parameters.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        let certificate = valid_for(parameters, lifetime).signed_by(&key, &issuer)?.pem();
        Ok(Credentials { authorities: self.certificate.clone(), certificate, key: key.serialize_pem() })
    }
}

/// Follows from the key alone, so that issuing needs no certificate parser. Fixed for good.
fn authority_parameters(key: &KeyPair) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    let id = hex::encode(&parameters.key_identifier(key)[..8]);
    parameters.distinguished_name = named(format!("Lockstep authority {id}"));
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    parameters
}

fn named(common_name: String) -> DistinguishedName {
    let mut name = DistinguishedName::new();
    name.push(DnType::CommonName, common_name);
    name
}

fn valid_for(mut parameters: CertificateParams, lifetime: Duration) -> CertificateParams {
    let now = SystemTime::now();
    parameters.not_before = (now - CLOCK_SKEW).into();
    parameters.not_after = (now + lifetime).into();
    parameters
}

/// One end's identity, and whom it trusts, as PEM.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    /// `ca.crt`: one authority, or two in a row during a rotation.
    pub authorities: String,
    /// `tls.crt`
    pub certificate: String,
    /// `tls.key`
    pub key: String,
}

impl Credentials {
    pub fn read(folder: &Path) -> io::Result<Self> {
        Ok(Self {
            authorities: read_text(&folder.join("ca.crt"))?,
            certificate: read_text(&folder.join("tls.crt"))?,
            key: read_text(&folder.join("tls.key"))?,
        })
    }

    /// Creates the folder if need be. Only the owner may read the files.
    pub fn write(&self, folder: &Path) -> io::Result<()> {
        fs::create_dir_all(folder)?;
        let files = [("ca.crt", &self.authorities), ("tls.crt", &self.certificate), ("tls.key", &self.key)];
        for (name, text) in files {
            let draft = folder.join(".draft");
            let mut file =
                fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            file.write_all(text.as_bytes())?;
            fs::rename(draft, folder.join(name))?;
        }
        Ok(())
    }
}

impl fmt::Debug for Authority {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Authority").finish_non_exhaustive()
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Credentials").finish_non_exhaustive()
    }
}
