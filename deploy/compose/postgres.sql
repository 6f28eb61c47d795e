-- Runs once, on an empty volume. The broker owns its database and is no superuser.
\set password `cat /run/secrets/database-password`
CREATE ROLE keyvouch LOGIN PASSWORD :'password';
CREATE DATABASE keyvouch OWNER keyvouch;
REVOKE ALL ON DATABASE keyvouch FROM PUBLIC;
