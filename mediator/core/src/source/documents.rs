//! What an adapter tells of a document beside its nodes.

use std::sync::Arc;

use bytes::Bytes;
use xweir_proto::listing::Listed;
use xweir_proto::v1;
use xweir_xml::{Damaged, Summary};

#[derive(Clone, Default)]
pub struct DocumentVersion {
    /// The path inside the source.
    pub name: String,
    /// Equal versions mean equal content.
    pub version: Bytes,
    /// The ids of a table's key ranges or of a large file's runs, in order. Equal ids mean equal nodes.
    pub ranges: Vec<u64>,
}

/// The nodes at the top of a document that comes in many fragments, each of which has a part of them.
#[derive(Clone)]
pub enum Spine {
    /// Of a database's document: the elements that reach over all chunks.
    Names(Vec<String>),
    /// Of a file: all its paths. The label of each chunk says where among them it was cut off.
    Paths(Arc<Summary>),
}

impl Listed for DocumentVersion {
    fn name(&self) -> &str {
        &self.name
    }

    fn version(&self) -> &[u8] {
        &self.version
    }
}

impl From<v1::DocumentVersion> for DocumentVersion {
    fn from(v1::DocumentVersion { name, version, ranges }: v1::DocumentVersion) -> DocumentVersion {
        // A slice would keep the whole message alive for as long as a view or a listing keeps the version.
        DocumentVersion { name, version: Bytes::copy_from_slice(&version), ranges }
    }
}

impl From<DocumentVersion> for v1::DocumentVersion {
    fn from(DocumentVersion { name, version, ranges }: DocumentVersion) -> v1::DocumentVersion {
        v1::DocumentVersion { name, version, ranges }
    }
}

impl Spine {
    /// `paths` is an encoded summary, and is empty for a database's document.
    pub fn decode(names: Vec<String>, paths: &[u8]) -> Result<Spine, Damaged> {
        if paths.is_empty() {
            return Ok(Spine::Names(names));
        }
        Ok(Spine::Paths(Summary::decode(paths)?))
    }
}
