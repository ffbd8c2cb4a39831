//! A case's environment, as a prolog for its query and as the host that the query runs on.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use xweir_query::plan::{Scan, Scope};
use xweir_query::{Error, Fragments, Host, Library, Query, Result, string_literal};
use xweir_xml::{Fragment, Origin, Segment};

use crate::catalog::{Case, Element};

/// Only so that a case that hangs does not hold up the rest.
const PATIENCE: Duration = Duration::from_secs(120);
/// The suite asks each runner for a collation of this name. Its cases use only ASCII with it.
const CASE_BLIND: [&str; 2] = [
    "http://www.w3.org/2010/09/qt-fots-catalog/collation/caseblind",
    "http://www.w3.org/2005/xpath-functions/collation/html-ascii-case-insensitive",
];
const DEFAULT_COLLECTION: &str = "urn:default-collection";

pub struct Environment {
    pub query: Query,
    /// The part of the prelude that assertions share.
    pub namespaces: String,
    /// By the URI of their scope: each file with its document URI.
    files: HashMap<String, Vec<(String, PathBuf)>>,
    deadline: Instant,
}

fn uri_of(file: &Path) -> String {
    format!("file://{}", file.display())
}

fn key(uri: &str) -> String {
    Scope::new(uri, false).uri.into()
}

/// With the namespaces of the element that it stands in.
fn expanded(name: &str, element: &Element) -> String {
    let (prefix, local) = name.split_once(':').unwrap_or(("", name));
    let uri = element.namespaces().find(|bound| !prefix.is_empty() && bound.0 == prefix).map_or("", |bound| bound.1);
    format!("Q{{{uri}}}{local}")
}

fn decimal_format(format: &Element) -> String {
    let properties =
        format.attributes().filter(|it| it.0 != "name").map(|it| format!("{}={}", it.0, string_literal(&it.1)));
    let name = format
        .get("name")
        .map_or("default decimal-format".into(), |it| format!("decimal-format {}", expanded(&it, format)));
    format!("declare {name} {};", properties.collect::<Vec<_>>().join(" "))
}

impl Environment {
    pub fn of(case: &Case) -> anyhow::Result<Environment> {
        let library = |it: &Element| Ok(Library::new(it.get("file").unwrap_or_default(), it.text()?));
        let libraries = case.modules.iter().map(library).collect::<anyhow::Result<_>>()?;
        let query = Query { libraries, ..Query::new(&case.test.text()?.replace(CASE_BLIND[0], CASE_BLIND[1])) };
        let mut this = Environment {
            query,
            namespaces: String::new(),
            files: HashMap::new(),
            deadline: Instant::now() + PATIENCE,
        };
        let parts = Vec::from_iter(case.environment.iter().flat_map(Element::children));
        let own_base = uri_of(&case.test.linked().unwrap_or(case.test.file.to_path_buf()));
        let base =
            parts.iter().find(|it| it.name() == "static-base-uri").and_then(|it| it.get("uri")).unwrap_or(own_base);
        let (mut setters, mut variables) = (String::new(), String::new());
        if base != "#UNDEFINED" {
            setters += &format!("declare base-uri {};", string_literal(&base));
        }
        for part in &parts {
            let get = |attribute| part.get(attribute).unwrap_or_default();
            let uri = string_literal(&get("uri").replace(CASE_BLIND[0], CASE_BLIND[1]));
            match part.name() {
                "namespace" if get("prefix").is_empty() => {
                    this.namespaces += &format!("declare default element namespace {uri};")
                }
                "namespace" => this.namespaces += &format!("declare namespace {} = {uri};", get("prefix")),
                "collation" if get("default") == "true" => setters += &format!("declare default collation {uri};"),
                "decimal-format" => setters += &decimal_format(part),
                "context-item" => variables += &format!("declare context item := {};", get("select")),
                "param" => {
                    variables += &format!("declare variable ${} := ({});", expanded(&get("name"), part), get("select"))
                }
                "source" | "resource" => {
                    let Some(file) = located(part, &base) else { continue };
                    let document = format!("doc({})", string_literal(&file.0));
                    this.files.insert(key(&file.0), vec![file]);
                    match get("role").as_str() {
                        "" => {}
                        "." => variables += &format!("declare context item := {document};"),
                        variable => variables += &format!("declare variable {variable} := {document};"),
                    }
                }
                // A collection of the results of queries stays unknown: xweir's hold documents.
                "collection" if part.named("query").next().is_none() => {
                    let name = Some(get("uri")).filter(|it| !it.is_empty()).unwrap_or(DEFAULT_COLLECTION.into());
                    this.query.context =
                        (name == DEFAULT_COLLECTION).then(|| name.clone()).or(this.query.context.take());
                    this.files.insert(key(&name), part.named("source").filter_map(|it| located(&it, &base)).collect());
                }
                _ => {}
            }
        }
        this.query.prelude = [&*this.namespaces, &setters, &variables].concat();
        Ok(this)
    }

    /// With no prolog, and with `document` as the context under the name `uri`: all that a server can be told.
    pub fn bare(text: &str, document: Option<(String, PathBuf)>) -> Environment {
        Environment {
            query: Query { context: document.as_ref().map(|it| it.0.clone()), ..Query::new(text) },
            namespaces: String::new(),
            files: document.map(|it| (key(&it.0), vec![it])).into_iter().collect(),
            deadline: Instant::now() + PATIENCE,
        }
    }

    fn files(&self, uri: &str) -> Vec<(String, PathBuf)> {
        let on_disk = || key(uri).strip_prefix("file:").map(|path| (uri_of(Path::new(path)), path.into()));
        self.files.get(&key(uri)).cloned().unwrap_or_else(|| on_disk().into_iter().collect())
    }
}

fn located(source: &Element, base: &str) -> Option<(String, PathBuf)> {
    let file = source.linked()?;
    Some((source.get("uri").map_or(uri_of(&file), |uri| xweir_query::functions::resolve_uri(&uri, base)), file))
}

fn document(found: (String, PathBuf)) -> Result<Arc<Segment>> {
    type Parsed = HashMap<(String, PathBuf), Arc<Segment>>;
    static PARSED: LazyLock<Mutex<Parsed>> = LazyLock::new(Mutex::default);
    let mut parsed = PARSED.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    if let Some(known) = parsed.get(&found) {
        return Ok(known.clone());
    }
    let unreadable = |cause: &dyn std::fmt::Display| Error::new("FODC0002", format!("{}: {cause}", found.0));
    let bytes = std::fs::read(&found.1).map_err(|error| unreadable(&error))?;
    let segment =
        xweir_xml::read(&bytes, Origin::Document(found.0.as_str().into())).map_err(|error| unreadable(&error))?;
    Ok(parsed.entry(found).or_insert(Arc::new(segment)).clone())
}

impl Host for Environment {
    /// Yields only what an adapter would send.
    fn scan<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>> {
        let (files, mut found) = (self.files(&scan.scope.uri), Vec::new());
        if files.is_empty() {
            return Err(Error::new("FODC0002", format!("there is no {}", scan.scope)));
        }
        for segment in files.into_iter().map(document) {
            let whole =
                segment.and_then(|segment| Ok(Fragment { selected: scan.pattern.select(&segment)?, segment }))?;
            found.extend((!whole.selected.is_empty()).then(|| whole.project(scan.rise, &[]).map_err(Error::from)));
        }
        Ok(Box::new(found.into_iter()))
    }

    fn resource(&self, uri: &str) -> Result<Vec<u8>> {
        let bytes = self.files(uri).first().and_then(|(_, file)| std::fs::read(file).ok());
        bytes.ok_or_else(|| Error::new("FOUT1170", format!("there is no {uri}")))
    }

    fn check_interrupt(&self) -> Result<()> {
        (Instant::now() < self.deadline).then_some(()).ok_or_else(|| Error::new("timeout", "the case hangs"))
    }
}
