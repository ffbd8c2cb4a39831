//! Library modules. Their texts are a part of the query, so a plan never outlives a change to one.

use crate::xquery::{self, ast};
use crate::{Error, Language, Plan, Query, Result, Span};

const MOST_MODULES: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Library {
    /// Its path below the module path.
    pub name: String,
    pub text: String,
}

pub trait ModuleSource {
    /// `None` if there is no such file.
    fn read(&self, name: &str) -> Result<Option<String>>;

    /// Of all files that may be modules, in order.
    fn names(&self) -> Result<Vec<String>>;
}

pub(crate) fn namespace_of(module: &ast::Module) -> Option<String> {
    if let ast::ModuleKind::Library { uri, .. } = &module.kind {
        Some(xweir_xml::chars::collapse(&uri.value))
    } else {
        None
    }
}

impl Library {
    pub(crate) fn parse(&self) -> Result<ast::Module> {
        xquery::parse(&self.text).map_err(|error| self.placed(&error))
    }

    /// The place of the error is in this text, which the query's caret cannot show.
    pub(crate) fn placed(&self, error: &Error) -> Error {
        let before = error.span().and_then(|span| self.text.get(..span.start as usize));
        let line = before.map(|before| format!(", line {}", before.matches('\n').count() + 1));
        error.within(format_args!("in the module {}{}", self.name, line.unwrap_or_default()))
    }

    /// What one of this module's imports refers to.
    fn imported(&self, uri: &str, locations: &[ast::Text], source: &dyn ModuleSource) -> Result<Vec<Library>> {
        let read = |name: String| Ok(source.read(&name)?.map(|text| Library { name, text }));
        let names = locations.iter().filter_map(|location| beside(&self.name, &location.value));
        let located: Vec<Library> = names.map(read).filter_map(Result::transpose).collect::<Result<_>>()?;
        if !located.is_empty() {
            return Ok(located);
        }
        // A file that cannot be read may have nothing to do with this import. One that names the namespace but is
        // malformed is kept, so that its error shows.
        let wanted = Some(xweir_xml::chars::collapse(uri));
        let fits = |it: &Library| it.text.contains(uri) && it.parse().ok().is_none_or(|it| namespace_of(&it) == wanted);
        Ok(source.names()?.into_iter().filter_map(|name| read(name).ok()?).filter(fits).collect())
    }
}

/// `location` as seen from the module `importer`. `None` if it leads out of the module path.
fn beside(importer: &str, location: &str) -> Option<String> {
    let mut steps: Vec<&str> = importer.split('/').collect();
    steps.pop();
    for step in Some(location).filter(|it| !it.starts_with('/') && !it.contains(':'))?.split('/') {
        match step {
            "" | "." => {}
            ".." => drop(steps.pop()?),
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

    /// Reads all that the query imports. An import with no location, or with none that is there, gets every module of its
    /// namespace. What is missing or malformed is reported when the query is compiled.
    pub fn load_modules(&mut self, source: &dyn ModuleSource) -> Result<()> {
        let main = Library { name: String::new(), text: self.text.clone() };
        let (mut found, mut done) = (vec![main], 0);
        while let Some(importer) = found.get(done).cloned() {
            for declaration in importer.parse().map(|module| module.prolog).unwrap_or_default() {
                let ast::DeclarationKind::ModuleImport { uri, locations, .. } = declaration.kind else { continue };
                let mut libraries = importer.imported(&uri.value, &locations, source)?;
                libraries.retain(|library| !found.contains(library));
                found.extend(libraries);
            }
            if found.len() > MOST_MODULES {
                return Err(Error::new(Error::LIMIT, format!("the query imports more than {MOST_MODULES} modules")));
            }
            done += 1;
        }
        self.libraries = found.split_off(1);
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
        let line_ends: Vec<usize> = self.text.match_indices('\n').map(|(at, _)| at).collect();
        move |span| {
            let line = line_ends.partition_point(|&end| end < span.start as usize) as u32 + 1;
            Span { end: IN_MODULE | (number as u32) << LINE_BITS | line.min(LAST_LINE), ..import }
        }
    }
}

impl Plan {
    /// With the module and the line, if the error arose in one.
    pub(crate) fn placed(&self, error: Error) -> Error {
        let Some(Span { start, end }) = error.span().filter(|span| span.end & IN_MODULE != 0) else { return error };
        let name = self.modules.get(((end ^ IN_MODULE) >> LINE_BITS) as usize).map_or("", String::as_str);
        error.within(format_args!("in the module {name}, line {}", end & LAST_LINE)).at(Span { start, end: start })
    }
}
