//! The names and columns of the system tables.
//!
//! A column is written as `NAME=DEFAULT`, and has the type of that default. A bare name is text that
//! is null, `#` is an integer that is null, and `[]` and `[#]` are such lists.

use serde_json::Value;

use super::{
    Listed,
    rows::{self, Column},
};

/// Where a table's rows come from.
#[derive(Clone, Copy)]
pub enum Contents {
    Nothing,
    Fixed(fn() -> Vec<Value>),
    OfTables(fn(&Listed) -> Value),
    OfColumns(fn(Column) -> Value),
}

use Contents::*;

pub const TABLES: [(&str, &str, Contents); 23] = [
    (
        "information_schema.schemata",
        "catalog_name=datacache schema_name schema_owner=datacache",
        Fixed(rows::schemas),
    ),
    (
        "information_schema.tables",
        "table_catalog=datacache table_schema=public table_name table_type is_insertable_into=NO \
         is_typed=NO",
        OfTables(rows::table),
    ),
    (
        "information_schema.columns",
        "table_catalog=datacache table_schema=public table_name column_name ordinal_position=# \
         column_default is_nullable=YES data_type character_maximum_length=# \
         character_octet_length=# numeric_precision=# numeric_precision_radix=# numeric_scale=# \
         datetime_precision=# collation_name domain_name udt_catalog=datacache \
         udt_schema=pg_catalog udt_name is_identity=NO identity_generation is_generated=NEVER \
         generation_expression is_updatable=NO",
        OfColumns(rows::column),
    ),
    (
        "pg_database",
        "oid=1 datname=datacache datdba=10 encoding=6 datlocprovider=c datistemplate=false \
         datallowconn=true datconnlimit=-1 dattablespace=0 datcollate=C datctype=C daticulocale \
         datacl=[]",
        Fixed(rows::one),
    ),
    (
        "pg_roles",
        "oid=10 rolname=datacache rolsuper=false rolinherit=true rolcreaterole=false \
         rolcreatedb=false rolcanlogin=false rolreplication=false rolconnlimit=-1 rolvaliduntil \
         rolbypassrls=false",
        Fixed(rows::one),
    ),
    (
        "pg_namespace",
        "oid=# nspname nspowner=10 nspacl=[]",
        Fixed(rows::schemas),
    ),
    (
        "pg_class",
        "oid=# relname relnamespace=2200 reltype=0 reloftype=0 relowner=10 relam=0 relfilenode=0 \
         reltablespace=0 relpages=0 reltuples=-1 reltoastrelid=0 relhasindex=false \
         relisshared=false relpersistence=p relkind=r relchecks=0 relhasrules=false \
         relhastriggers=false relhassubclass=false relrowsecurity=false relforcerowsecurity=false \
         relispopulated=true relreplident=d relispartition=false relacl=[] reloptions=[] \
         relpartbound",
        OfTables(rows::table),
    ),
    (
        "pg_tables",
        "schemaname=public tablename tableowner=datacache tablespace hasindexes=false \
         hasrules=false hastriggers=false rowsecurity=false",
        OfTables(rows::table),
    ),
    (
        "pg_attribute",
        "attrelid=# attname atttypid=# attstattarget=-1 attlen=# attnum=# attndims=0 atttypmod=# \
         attstorage=p attcompression= attnotnull=false atthasdef=false attidentity= attgenerated= \
         attisdropped=false attislocal=true attinhcount=0 attcollation=0 attacl=[] attoptions=[] \
         attfdwoptions=[]",
        OfColumns(rows::column),
    ),
    (
        "pg_type",
        "oid=# typname typnamespace=11 typowner=10 typlen=-1 typtype=b typcategory=A \
         typisdefined=true typdelim=, typrelid=0 typelem=0 typarray=0 typinput typreceive \
         typnotnull=false typbasetype=0 typtypmod=-1 typndims=0 typcollation=0 typdefault \
         typacl=[]",
        Fixed(rows::types),
    ),
    ("pg_settings", "name setting", Fixed(rows::limits)),
    // These are empty, but clients join them to the others.
    ("pg_am", "oid=# amname amtype", Nothing),
    ("pg_attrdef", "oid=# adrelid=# adnum=# adbin", Nothing),
    ("pg_collation", "oid=# collname collnamespace=#", Nothing),
    (
        "pg_constraint",
        "oid=# conname connamespace=# contype condeferrable=false condeferred=false \
         convalidated=false conrelid=# contypid=# conindid=# conparentid=# confrelid=# \
         confupdtype confdeltype confmatchtype conkey=[#] confkey=[#] conbin",
        Nothing,
    ),
    (
        "pg_description",
        "objoid=# classoid=# objsubid=# description",
        Nothing,
    ),
    (
        "pg_enum",
        "oid=# enumtypid=# enumsortorder=# enumlabel",
        Nothing,
    ),
    (
        "pg_index",
        "indexrelid=# indrelid=# indnatts=# indnkeyatts=# indisunique=false indisprimary=false \
         indisclustered=false indisvalid=false indkey=[#] indoption=[#] indexprs indpred",
        Nothing,
    ),
    ("pg_inherits", "inhrelid=# inhparent=# inhseqno=#", Nothing),
    (
        "pg_shdescription",
        "objoid=# classoid=# description",
        Nothing,
    ),
    (
        "pg_stat_user_tables",
        "relid=# schemaname relname n_live_tup=#",
        Nothing,
    ),
    ("pg_tablespace", "oid=# spcname spcowner=#", Nothing),
    (
        "information_schema.views",
        "table_catalog table_schema table_name view_definition",
        Nothing,
    ),
];

/// These have no rows either, and their columns are not spelled out.
pub const EMPTY: &str = "
    pg_auth_members pg_depend pg_event_trigger pg_extension pg_foreign_data_wrapper
    pg_foreign_server pg_foreign_table pg_indexes pg_language pg_matviews pg_opclass
    pg_partitioned_table pg_policy pg_proc pg_publication pg_publication_namespace
    pg_publication_rel pg_range pg_rewrite pg_sequence pg_sequences pg_statistic_ext pg_stats
    pg_trigger pg_views
    information_schema.check_constraints information_schema.constraint_column_usage
    information_schema.key_column_usage information_schema.parameters
    information_schema.referential_constraints information_schema.routines
    information_schema.sequences information_schema.table_constraints information_schema.triggers
";
