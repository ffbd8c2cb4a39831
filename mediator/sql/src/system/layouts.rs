//! The columns of the system tables. Each is `name type`, with `=default` where most rows have one value.

use super::{CATALOG, INFORMATION};
use crate::types::SqlType;

const CATALOG_TABLES: &[(&str, &str)] = &[
    ("pg_namespace", "oid oid, nspname text, nspowner oid=10, nspacl text[]"),
    (
        "pg_class",
        "oid oid, relname text, relnamespace oid, reltype oid=0, reloftype oid=0, relowner oid=10, relam oid=0, \
         relfilenode oid=0, reltablespace oid=0, relpages int4=0, reltuples float4=-1, relallvisible int4=0, \
         reltoastrelid oid=0, relhasindex bool=f, relisshared bool=f, relpersistence text=p, relkind text, relnatts int2, \
         relchecks int2=0, relhasrules bool=f, relhastriggers bool=f, relhassubclass bool=f, relrowsecurity bool=f, \
         relforcerowsecurity bool=f, relispopulated bool=t, relreplident text=d, relispartition bool=f, relacl text[], \
         reloptions text[], relpartbound text",
    ),
    (
        "pg_attribute",
        "attrelid oid, attname text, atttypid oid, attstattarget int4=-1, attlen int2, attnum int2, attndims int4, \
         atttypmod int4, attbyval bool=f, attalign text=i, attstorage text=p, attcompression text=, attnotnull bool=f, \
         atthasdef bool=f, atthasmissing bool=f, attidentity text=, attgenerated text=, attisdropped bool=f, \
         attislocal bool=t, attinhcount int4=0, attcollation oid=0, attacl text[], attoptions text[], attfdwoptions text[]",
    ),
    (
        "pg_type",
        "oid oid, typname text, typnamespace oid=11, typowner oid=10, typlen int2, typbyval bool=f, typtype text=b, \
         typcategory text, typispreferred bool=f, typisdefined bool=t, typdelim text, typrelid oid=0, typelem oid=0, \
         typarray oid=0, typinput text, typoutput text, typreceive text, typalign text=i, typstorage text=p, \
         typnotnull bool=f, typbasetype oid=0, typtypmod int4=-1, typndims int4=0, typcollation oid=0, typdefault text, \
         typacl text[]",
    ),
    (
        "pg_database",
        "oid oid=1, datname text, datdba oid=10, encoding int4=6, datlocprovider text=c, datistemplate bool=f, \
         datallowconn bool=t, datconnlimit int4=-1, dattablespace oid=0, datcollate text=C, datctype text=C, \
         daticulocale text, datacl text[]",
    ),
    (
        "pg_roles",
        "oid oid=10, rolname text, rolsuper bool=f, rolinherit bool=t, rolcreaterole bool=f, rolcreatedb bool=f, \
         rolcanlogin bool=t, rolreplication bool=f, rolconnlimit int4=-1, rolvaliduntil timestamptz, rolbypassrls bool=f",
    ),
    ("pg_user", "usename text, usesysid oid=10, usecreatedb bool=f, usesuper bool=f"),
    ("pg_settings", "name text, setting text, unit text, short_desc text"),
    (
        "pg_tables",
        "schemaname text, tablename text, tableowner text=xweir, tablespace text, hasindexes bool=f, hasrules bool=f, \
         hastriggers bool=f, rowsecurity bool=f",
    ),
    ("pg_views", "schemaname text, viewname text, viewowner text=xweir, definition text"),
];

/// xweir has none of these. Only the columns that tools join with are given.
const EMPTY_TABLES: &[(&str, &str)] = &[
    ("pg_am", "oid oid, amname text, amtype text"),
    ("pg_attrdef", "oid oid, adrelid oid, adnum int2, adbin text"),
    ("pg_auth_members", "roleid oid, member oid"),
    ("pg_collation", "oid oid, collname text, collnamespace oid"),
    (
        "pg_constraint",
        "oid oid, conname text, connamespace oid, contype text, conrelid oid, contypid oid, conindid oid, confrelid oid, conkey int2[], confkey int2[]",
    ),
    (
        "pg_depend",
        "classid oid, objid oid, objsubid int4, refclassid oid, refobjid oid, refobjsubid int4, deptype text",
    ),
    ("pg_description", "objoid oid, classoid oid, objsubid int4, description text"),
    ("pg_enum", "oid oid, enumtypid oid, enumsortorder float4, enumlabel text"),
    ("pg_event_trigger", "oid oid, evtname text"),
    ("pg_extension", "oid oid, extname text, extnamespace oid, extversion text"),
    ("pg_foreign_server", "oid oid, srvname text"),
    ("pg_foreign_table", "ftrelid oid, ftserver oid"),
    ("pg_index", "indexrelid oid, indrelid oid, indisunique bool, indisprimary bool, indisvalid bool, indkey int2[]"),
    ("pg_indexes", "schemaname text, tablename text, indexname text, indexdef text"),
    ("pg_inherits", "inhrelid oid, inhparent oid, inhseqno int4"),
    ("pg_language", "oid oid, lanname text"),
    ("pg_matviews", "schemaname text, matviewname text, definition text"),
    ("pg_opclass", "oid oid, opcname text, opcdefault bool"),
    ("pg_partitioned_table", "partrelid oid"),
    ("pg_policy", "oid oid, polname text, polrelid oid"),
    ("pg_proc", "oid oid, proname text, pronamespace oid, prokind text, prorettype oid"),
    ("pg_publication", "oid oid, pubname text"),
    ("pg_range", "rngtypid oid, rngsubtype oid, rngmultitypid oid"),
    ("pg_rewrite", "oid oid, rulename text, ev_class oid"),
    ("pg_sequence", "seqrelid oid"),
    ("pg_shdescription", "objoid oid, classoid oid, description text"),
    ("pg_statistic_ext", "oid oid, stxrelid oid, stxname text"),
    ("pg_tablespace", "oid oid, spcname text"),
    ("pg_trigger", "oid oid, tgrelid oid, tgname text"),
];

const INFORMATION_TABLES: &[(&str, &str)] = &[
    ("schemata", "catalog_name text, schema_name text, schema_owner text=xweir"),
    ("tables", "table_catalog text, table_schema text, table_name text, table_type text, is_insertable_into text=NO"),
    ("views", "table_catalog text, table_schema text, table_name text, view_definition text, is_updatable text=NO"),
    (
        "columns",
        "table_catalog text, table_schema text, table_name text, column_name text, ordinal_position int4, \
         column_default text, is_nullable text=YES, data_type text, character_maximum_length int4, \
         character_octet_length int4, numeric_precision int4, numeric_precision_radix int4, numeric_scale int4, \
         datetime_precision int4, collation_name text, udt_catalog text, udt_schema text=pg_catalog, udt_name text, \
         is_identity text=NO, is_generated text=NEVER, is_updatable text=NO",
    ),
    (
        "table_constraints",
        "constraint_catalog text, constraint_schema text, constraint_name text, table_catalog text, table_schema text, \
         table_name text, constraint_type text",
    ),
    (
        "key_column_usage",
        "constraint_catalog text, constraint_schema text, constraint_name text, table_catalog text, table_schema text, \
         table_name text, column_name text, ordinal_position int4",
    ),
    (
        "referential_constraints",
        "constraint_catalog text, constraint_schema text, constraint_name text, unique_constraint_schema text, \
         unique_constraint_name text, update_rule text, delete_rule text",
    ),
    ("routines", "routine_catalog text, routine_schema text, routine_name text, routine_type text, data_type text"),
];

pub struct Column {
    pub name: &'static str,
    pub of: Option<SqlType>,
    pub default: Option<&'static str>,
}

pub fn is_always_empty(name: &str) -> bool {
    EMPTY_TABLES.iter().any(|table| table.0 == name)
}

pub fn of(schema: &str, name: &str) -> Option<impl Iterator<Item = Column> + use<>> {
    let tables: &[&[(&str, &str)]] = match schema {
        CATALOG => &[CATALOG_TABLES, EMPTY_TABLES],
        INFORMATION => &[INFORMATION_TABLES],
        _ => &[],
    };
    let column = |written: &'static str| {
        let (name, rest) = written.split_once(' ').unwrap_or_default();
        let (of, default) = rest.split_once('=').map_or((rest, None), |(of, default)| (of, Some(default)));
        Column { name, of: SqlType::named(of), default }
    };
    Some(tables.iter().copied().flatten().find(|table| table.0 == name)?.1.split(", ").map(column))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_column_has_a_type_that_takes_its_default() {
        let catalog = CATALOG_TABLES.iter().chain(EMPTY_TABLES).map(|table| (CATALOG, table.0));
        for (schema, table) in catalog.chain(INFORMATION_TABLES.iter().map(|table| (INFORMATION, table.0))) {
            for Column { name, of, default } in of(schema, table).unwrap() {
                assert!(of.is_some_and(|of| of.scalar.read(&vec![default].into()).is_ok()), "{table}.{name}");
            }
        }
    }
}
