//! The certificates that the operator and the nodes of one cluster know each other by.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, SystemTime};
use std::{fs, io};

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

/// One end's identity, and whom it trusts, as PEM. It has no `Debug`, which would print the key.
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
    /// For both ends of a connection. They trust only a new authority, which signs them and then loses its key.
    pub fn generate(lifetime: Duration) -> Result<Self, CertificateError> {
        let (authorities, issuer) = new_authority(lifetime)?;
        let mut parameters = CertificateParams::new([SERVER_NAME.to_owned()])?;
        parameters.distinguished_name = named(SERVER_NAME.into());
        parameters.use_authority_key_identifier_extension = true;
        parameters.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        let certificate = valid_for(parameters, lifetime).signed_by(&key, &issuer)?.pem();
        Ok(Self { authorities, certificate, key: key.serialize_pem() })
    }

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

/// Its certificate as PEM, and the means to sign with it.
fn new_authority(lifetime: Duration) -> Result<(String, Issuer<'static, KeyPair>), CertificateError> {
    let (mut parameters, key) = (CertificateParams::default(), KeyPair::generate()?);
    let id = hex::encode(&parameters.key_identifier(&key)[..8]);
    parameters.distinguished_name = named(format!("Lockstep authority {id}"));
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let certificate = valid_for(parameters.clone(), lifetime).self_signed(&key)?.pem();
    Ok((certificate, Issuer::new(parameters, key)))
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
