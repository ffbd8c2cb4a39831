//! Files that are read as they are, for `unparsed-text` and `json-doc`.

use std::io::Read;

use xweir_proto::v1;
use xweir_query::{Error, Result};

use super::errors::unreadable;
use super::session::FileSession;

impl FileSession<'_> {
    pub(super) fn plain_bytes(&self, v1::FetchRequest { path, most_bytes }: &v1::FetchRequest) -> Result<Vec<u8>> {
        let read = || {
            let found = self.find(&v1::Scope { path: path.clone(), ..Default::default() })?;
            let mut bytes = Vec::new();
            for entry in found.entries.iter() {
                if entry.size > *most_bytes {
                    return Err(Error::out_of_memory(format!("{path} is larger than the limit of --query-memory")));
                }
                let file =
                    entry.body.open().and_then(|file| file.into_reader().take(*most_bytes).read_to_end(&mut bytes));
                file.map_err(|error| unreadable(path, &error))?;
            }
            Ok(bytes)
        };
        read().map_err(|error| if error.code() == "FODC0002" { Error::new("FOUT1170", error.message()) } else { error })
    }
}
