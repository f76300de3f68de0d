package app

import (
	"github.com/keyvalet/keyvalet/internal/base/dburl"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
	"github.com/keyvalet/keyvalet/internal/proto/mysqlproto"
	"github.com/keyvalet/keyvalet/internal/proto/pgproto"
	"github.com/keyvalet/keyvalet/internal/proto/redisproto"
	"github.com/keyvalet/keyvalet/internal/proto/sshproto"
)

// protocols returns the protocols of databases and SSH, by their providers' names.
func protocols() map[string]connection.Protocol {
	all := map[string]connection.Protocol{}
	all[dburl.MySQL] = mysqlproto.Protocol{}
	all[dburl.Postgres] = &pgproto.Protocol{}
	all[dburl.Redis] = redisproto.Protocol{}
	all[catalog.SSH] = sshproto.Protocol{}
	return all
}
