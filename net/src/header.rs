//! The metadata that xweir adds to calls and their responses.

use tonic::metadata::{AsciiMetadataValue, MetadataMap};

/// In 16 hexadecimal digits. It follows a query to other nodes and to adapters, and comes back with the answer.
pub const QUERY_ID: &str = "xweir-query-id";
/// With every error that a server gives of itself.
pub const CODE: &str = "xweir-code";
/// With an error that a file causes which no query could read.
pub const BAD_FILE: &str = "xweir-bad-file";
/// For whom a node asks, unless that is an administrator.
pub const READER: &str = "xweir-reader-bin";

pub fn code(status: &tonic::Status) -> Option<&str> {
    status.metadata().get(CODE)?.to_str().ok()
}

pub fn query_id(metadata: &MetadataMap) -> Option<u64> {
    u64::from_str_radix(metadata.get(QUERY_ID)?.to_str().ok()?, 16).ok()
}

pub fn set_query_id(metadata: &mut MetadataMap, id: u64) {
    if let Ok(mut value) = format!("{id:016x}").parse::<AsciiMetadataValue>() {
        // No id comes twice, so it would only push other headers out of HTTP/2's table.
        value.set_sensitive(true);
        metadata.insert(QUERY_ID, value);
    }
}
