package app

import (
	"github.com/keyvalet/keyvalet/internal/base/dburl"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
	"github.com/keyvalet/keyvalet/internal/proto/mysqlproto"
	"github.com/keyvalet/keyvalet/internal/proto/pgproto"
	"github.com/keyvalet/keyvalet/internal/proto/redisproto"
)

// protocols returns the protocols of databases and SSH, by their providers' names.
func protocols() map[string]connection.Protocol {
	all := map[string]connection.Protocol{}
	all[dburl.MySQL] = mysqlproto.Protocol{}
	all[dburl.Postgres] = &pgproto.Protocol{}
	all[dburl.Redis] = redisproto.Protocol{}
	return all
}
