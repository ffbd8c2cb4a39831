//! The kinds of errors that XQuery has no code for.

/// Code branches on an error's kind. Users and other processes see the kind's code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// A fault in the query or in its data. The error has a code of the W3C's, of SQL's or of the query's own.
    Query,
    /// A source cannot be reached or read.
    Source,
    /// A document changed between two uses in one query.
    Changed,
    /// An adapter or its client broke the contract.
    Contract,
    /// An adapter leaves a select to the mediator. No user sees this.
    Declined,
    /// The cache mode is `only`, and the views do not cover the query.
    NotCached,
    /// The view store cannot be read or written.
    Store,
    /// The disk, or the budget of `--disk`, has no room for a view.
    StoreFull,
    /// Nobody waits for the work any more.
    Cancelled,
    /// The query has passed its deadline.
    Timeout,
    /// A fault in xweir itself.
    Internal,
    /// Too many queries or connections, or a request that is too large.
    OverLimit,
    /// The token is missing, wrong or revoked.
    Unauthenticated,
    /// A grant or the administrator's role is missing.
    Denied,
    /// etcd or another node cannot be reached, or does not fit this node.
    Cluster,
    /// The catalog has no such name.
    UnknownName,
    /// The catalog has that name already.
    NameTaken,
    /// A view needs the source or view that was to go.
    InUse,
    /// A name or URL is not well formed.
    BadDefinition,
}

const CODES: [(ErrorKind, &str); 18] = [
    (ErrorKind::Source, "XWSO0001"),
    (ErrorKind::Changed, "XWSO0002"),
    (ErrorKind::Contract, "XWSO0003"),
    (ErrorKind::Declined, "XWSO0004"),
    (ErrorKind::NotCached, "XWCA0001"),
    (ErrorKind::Store, "XWCA0002"),
    (ErrorKind::StoreFull, "XWCA0003"),
    (ErrorKind::Cancelled, "XWQU0001"),
    (ErrorKind::Timeout, "XWQU0002"),
    (ErrorKind::Internal, "XWQU0003"),
    (ErrorKind::OverLimit, "XWQU0004"),
    (ErrorKind::Unauthenticated, "XWAC0001"),
    (ErrorKind::Denied, "XWAC0002"),
    (ErrorKind::Cluster, "XWCL0001"),
    (ErrorKind::UnknownName, "XWAD0001"),
    (ErrorKind::NameTaken, "XWAD0002"),
    (ErrorKind::InUse, "XWAD0003"),
    (ErrorKind::BadDefinition, "XWAD0004"),
];

impl ErrorKind {
    pub fn of_code(code: &str) -> ErrorKind {
        CODES.iter().find(|(_, known)| *known == code).map_or(ErrorKind::Query, |(kind, _)| *kind)
    }

    /// For [`ErrorKind::Query`], it is the W3C's code of an unidentified error.
    pub fn code(self) -> &'static str {
        CODES.iter().find(|(kind, _)| *kind == self).map_or("FOER0000", |(_, code)| code)
    }

    /// Whether the same work may succeed if it starts again at once.
    pub fn is_transient(self) -> bool {
        matches!(self, ErrorKind::Changed | ErrorKind::Store)
    }
}

impl AsRef<str> for ErrorKind {
    fn as_ref(&self) -> &str {
        self.code()
    }
}
