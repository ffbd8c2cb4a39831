//! Files that are read as they are, for `unparsed-text` and `json-doc`.

use std::fs::File;
use std::io::Read;

use xweir_proto::v1;
use xweir_query::{Error, Result};

use super::errors::unreadable;
use super::folder::Folder;

pub fn bytes(folder: &Folder, v1::FetchRequest { path, most_bytes }: &v1::FetchRequest) -> Result<Vec<u8>> {
    let read = || {
        let (found, mut bytes) = (folder.find(&v1::Scope { path: path.clone(), ..Default::default() })?, Vec::new());
        for entry in found.entries.iter() {
            if entry.stamp.size > *most_bytes {
                return Err(Error::out_of_memory(format!("{path} is larger than the limit of --query-memory")));
            }
            let file = File::open(&entry.path).and_then(|file| file.take(*most_bytes).read_to_end(&mut bytes));
            file.map_err(|error| unreadable(path, &error))?;
        }
        Ok(bytes)
    };
    read().map_err(|error| if error.code() == "FODC0002" { Error::new("FOUT1170", error.message()) } else { error })
}
