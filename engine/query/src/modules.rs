//! Library modules. Their texts are a part of the query, so a plan never outlives a change to one.

use std::hash::{BuildHasher, Hash, Hasher};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::error::Call;
use crate::xquery::{self, ast};
use crate::{Error, Language, Plan, Query, Result, Span};

const MOST_MODULES: usize = 1000;

/// The texts of the modules whose syntax trees are kept may be so long together.
const MOST_KEPT_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub struct Library {
    /// Its path from the module path, or from the folder of the query's file.
    pub name: String,
    content: Arc<Content>,
}

/// All libraries with the same text share it, so a text is parsed once, and a plan is found without reading it.
struct Content {
    text: String,
    hash: u64,
    tree: OnceLock<Result<ast::Module>>,
    /// The hashes of the lists of libraries that begin with this one, and have been found to have no static error.
    checked_lists: Mutex<Vec<u64>>,
}

impl PartialEq for Library {
    fn eq(&self, other: &Library) -> bool {
        self.name == other.name && (Arc::ptr_eq(&self.content, &other.content) || self.text() == other.text())
    }
}

impl Eq for Library {}

impl Hash for Library {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.name, self.content.hash).hash(state);
    }
}

impl std::fmt::Debug for Library {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

pub trait ModuleSource {
    /// `None` if there is no such file.
    fn read(&self, name: &str) -> Result<Option<String>>;

    /// Of all files that may be modules, in order.
    fn names(&self) -> Result<Vec<String>>;
}

/// Other files are not read, since a syntax error would show a part of them.
pub fn is_module_file(path: &Path) -> bool {
    const ENDINGS: [&str; 6] = ["xq", "xql", "xqm", "xquery", "xqy", "xqu"];
    path.extension().is_some_and(|ending| ENDINGS.iter().any(|known| ending.eq_ignore_ascii_case(known)))
}

pub(crate) fn namespace_of(module: &ast::Module) -> Option<String> {
    if let ast::ModuleKind::Library { uri, .. } = &module.kind {
        Some(xweir_xml::chars::collapse(&uri.value))
    } else {
        None
    }
}

impl Library {
    pub fn new(name: String, text: String) -> Library {
        static RECENT: Mutex<Vec<Arc<Content>>> = Mutex::new(Vec::new());
        let hash = xxhash_rust::xxh3::xxh3_64(text.as_bytes());
        let mut recent = RECENT.lock();
        if let Some(known) = recent.iter().find(|known| known.hash == hash && known.text == text) {
            return Library { name, content: known.clone() };
        }
        let content = Arc::new(Content { text, hash, tree: OnceLock::new(), checked_lists: Mutex::default() });
        recent.insert(0, content.clone());
        let mut bytes = 0;
        recent.truncate(MOST_MODULES);
        recent.retain(|kept| {
            bytes += kept.text.len();
            bytes <= MOST_KEPT_BYTES
        });
        Library { name, content }
    }

    pub fn text(&self) -> &str {
        &self.content.text
    }

    pub(crate) fn parse(&self) -> Result<&ast::Module> {
        self.content.tree.get_or_init(|| xquery::parse(self.text())).as_ref().map_err(|error| self.placed(error))
    }

    pub(crate) fn have_been_checked(libraries: &[Library]) -> bool {
        libraries.first().is_some_and(|first| first.content.checked_lists.lock().contains(&hash_of(libraries)))
    }

    pub(crate) fn note_check(libraries: &[Library]) {
        const MOST_LISTS: usize = 64;
        if let Some(first) = libraries.first().filter(|_| !Library::have_been_checked(libraries)) {
            let mut lists = first.content.checked_lists.lock();
            lists.truncate(MOST_LISTS - 1);
            lists.insert(0, hash_of(libraries));
        }
    }

    /// The place of the error is in this text, which the query's caret cannot show.
    pub(crate) fn placed(&self, error: &Error) -> Error {
        let before = error.span().and_then(|span| self.text().get(..span.start as usize));
        let line = before.map(|before| format!(", line {}", before.matches('\n').count() + 1));
        error.within(format_args!("in the module {}{}", self.name, line.unwrap_or_default()))
    }
}

fn hash_of(libraries: &[Library]) -> u64 {
    foldhash::quality::FixedState::default().hash_one(libraries)
}

/// Where a query's imports are looked for.
struct Finder<'a> {
    /// Those that came with the query. They go first.
    brought: Vec<Library>,
    source: &'a dyn ModuleSource,
}

impl Finder<'_> {
    fn read(&self, name: String) -> Result<Option<Library>> {
        match self.brought.iter().find(|brought| brought.name == name) {
            Some(brought) => Ok(Some(brought.clone())),
            None => Ok(self.source.read(&name)?.map(|text| Library::new(name, text))),
        }
    }

    /// What an import in the module `importer` refers to.
    fn imported(&self, importer: &str, uri: &str, locations: &[ast::Text]) -> Result<Vec<Library>> {
        let names = locations.iter().filter_map(|location| beside(importer, &location.value));
        let located: Vec<Library> =
            names.map(|name| self.read(name)).filter_map(Result::transpose).collect::<Result<_>>()?;
        if !located.is_empty() {
            return Ok(located);
        }
        let wanted = Some(xweir_xml::chars::collapse(uri));
        let declares_it = |library: &Library| xquery::declared_namespace(library.text()).is_ok_and(|own| own == wanted);
        let brought: Vec<Library> = self.brought.iter().filter(|it| declares_it(it)).cloned().collect();
        if !brought.is_empty() {
            return Ok(brought);
        }
        // A file that cannot be read may have nothing to do with this import.
        let all = self.source.names()?.into_iter().filter_map(|name| self.read(name).ok()?);
        let (declaring, others): (Vec<_>, Vec<_>) = all.filter(|it| it.text().contains(uri)).partition(declares_it);
        if !declaring.is_empty() {
            return Ok(declaring);
        }
        // A file whose first declaration is malformed may be the one that was meant, and then its error should show.
        Ok(others.into_iter().filter(|it| xquery::declared_namespace(it.text()).is_err()).collect())
    }
}

/// `location` as seen from the module `importer`. `None` unless it is a relative path.
fn beside(importer: &str, location: &str) -> Option<String> {
    let mut steps: Vec<&str> = importer.split('/').collect();
    steps.pop();
    for step in Some(location).filter(|it| !it.starts_with('/') && !it.contains(':'))?.split('/') {
        match step {
            "" | "." => {}
            ".." if steps.last().is_some_and(|last| *last != "..") => drop(steps.pop()),
            step => steps.push(step),
        }
    }
    Some(steps.join("/"))
}

impl Query {
    /// Most queries can be told to have no import without being parsed.
    pub fn may_import(&self) -> bool {
        self.language == Language::XQuery && self.text.contains("import") && self.text.contains("module")
    }

    /// Reads all that the query imports, where it has not brought it along.
    /// An import with no location, or with none that is there, gets every module of its
    /// namespace. What is missing or malformed is reported when the query is compiled.
    pub fn load_modules(&mut self, source: &dyn ModuleSource) -> Result<()> {
        let finder = Finder { brought: std::mem::take(&mut self.libraries), source };
        if let Ok(main) = xquery::parse(&self.text) {
            self.add_imports("", &main, &finder)?;
        }
        let mut done = 0;
        while let Some(importer) = self.libraries.get(done).cloned() {
            if let Ok(module) = importer.parse() {
                self.add_imports(&importer.name, module, &finder)?;
            }
            done += 1;
        }
        Ok(())
    }

    fn add_imports(&mut self, name: &str, module: &ast::Module, finder: &Finder) -> Result<()> {
        for declaration in &module.prolog {
            let ast::DeclarationKind::ModuleImport { uri, locations, .. } = &declaration.kind else { continue };
            let mut libraries = finder.imported(name, &uri.value, locations)?;
            libraries.retain(|library| !self.libraries.contains(library));
            self.libraries.extend(libraries);
        }
        if self.libraries.len() > MOST_MODULES {
            return Err(Error::new(Error::LIMIT, format!("the query imports more than {MOST_MODULES} modules")));
        }
        Ok(())
    }
}

/// Code from a module stands at the query's import, where a caret can show it. The end of its span is this flag, the
/// number of the module, and the line there.
const IN_MODULE: u32 = 1 << 31;
const LINE_BITS: u32 = 21;
const LAST_LINE: u32 = (1 << LINE_BITS) - 1;

impl Library {
    /// Turns spans in this text, that of the module `number`, into those of the query.
    pub(crate) fn spans(&self, number: usize, import: Span) -> impl Fn(Span) -> Span + use<> {
        let line_ends: Vec<usize> = self.text().match_indices('\n').map(|(at, _)| at).collect();
        move |span| {
            let line = line_ends.partition_point(|&end| end < span.start as usize) as u32 + 1;
            Span { end: IN_MODULE | (number as u32) << LINE_BITS | line.min(LAST_LINE), ..import }
        }
    }
}

impl Span {
    pub(crate) fn is_in_library(self) -> bool {
        self.end & IN_MODULE != 0
    }
}

impl Plan {
    /// The inlined calls in which the span lies, the innermost first.
    pub(crate) fn calls_around(&self, span: Span) -> impl Iterator<Item = &Call> {
        let call_of = |span: Span| self.inlined_calls.get(span.inlined_call.checked_sub(1)? as usize);
        std::iter::successors(call_of(span), move |call| call_of(call.site))
    }

    fn place_in_library(&self, span: Span) -> Option<String> {
        let name =
            self.modules.get(((span.end & !IN_MODULE) >> LINE_BITS) as usize).filter(|_| span.is_in_library())?;
        Some(format!("in the module {name}, line {}", span.end & LAST_LINE))
    }

    /// With all the calls that have led to the error, and with the module and the line if it arose in one.
    pub(crate) fn placed(&self, error: Error) -> Error {
        let Some(span) = error.span() else { return error };
        let outer = error.calls().iter().flat_map(|call| [call].into_iter().chain(self.calls_around(call.site)));
        let placed = |call: &Call| Call { in_module: self.place_in_library(call.site), ..call.clone() };
        let calls = self.calls_around(span).chain(outer).map(placed).collect();
        match self.place_in_library(span) {
            Some(place) => error.within(place).at(Span { end: span.start, ..span }).with_calls(calls),
            None => error.with_calls(calls),
        }
    }
}
