package e2e

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

func TestNodesShareRatesThroughRedisAndOutliveIt(t *testing.T) {
	t.Parallel()
	redis, database, up := storetest.NewRedis(t), storetest.Postgres(t), newUpstream(t)
	redis.Stop()
	var nodes []*broker
	for range 2 {
		b := newBroker(t, up, "--database-url", database)
		b.env = append(b.env, "KEYVALET_MASTER_KEY="+strings.Repeat("ab", 32), "KEYVALET_REDIS_URL_FILE="+b.write("redis", redis.URL+"\n"))
		nodes = append(nodes, b.start())
	}
	first := nodes[0]
	first.custom("svc", object{"type": "header", "headerName": "X-Key", "valueTemplate": "{{secret}}"}, openAIKey)
	allowed := func() (n int) {
		token, _ := first.mint(object{"capabilities": []string{"svc/all"}, "limits": object{"rateLimit": 3}})
		for i := range 10 {
			if a := nodes[i%2].envelope(token, "svc/all", object{"method": "GET", "path": "/"}); a.StatusCode == 200 {
				n++
			} else {
				a.wantError(429, "rate_limited")
			}
		}
		return n
	}
	alerts := func(event string, want int) {
		eventually(t, "each node records "+event, func() bool { return len(first.audit(event)) >= want })
		equal(t, event, len(first.audit(event)), want)
	}
	equal(t, "calls allowed before Redis is up", allowed(), 6)
	alerts("alert.redis_down", 2)

	redis.Start()
	alerts("alert.redis_up", 2)
	equal(t, "calls allowed with Redis", allowed(), 3)
	keys := string(must(exec.Command("redis-cli", "-u", redis.URL, "keys", "*").Output()))
	contains(t, keys, "keyvalet:")
	lacks(t, keys, "grant")

	redis.Stop()
	equal(t, "calls allowed once Redis is lost", allowed(), 6)
	alerts("alert.redis_down", 4)
	lacks(t, first.log(), strings.TrimPrefix(redis.URL, "redis://"))
}
