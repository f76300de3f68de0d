package fields

import (
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/model/rule"
)

// call gives a rule its variables with the work that the HTTP protocol does for them.
type call struct {
	body  []byte
	words Spellings
}

func (c call) Variable(name string, _ *rule.Rule) (any, error) {
	if name == "path" {
		return "/call", nil
	}
	read, err := ReadBody([]string{"application/json"}, c.body)
	if err != nil {
		return nil, err
	}
	return read.JSON, c.words.Check(read)
}

func BenchmarkRuleOnAKibibyte(b *testing.B) {
	r, err := rule.Compile(`path == "/call" && int(body.amount) > 5000`)
	if err != nil {
		b.Fatal(err)
	}
	order := `{"amount":1200,"currency":"eur","note":"` + strings.Repeat("word ", 86) + `","lines":[` + strings.Repeat(`{"sku":"A-1042","count":2,"price":150,"gift":false},`, 10) + `{}]}`
	subject := call{[]byte(order), NewSpellings(r.Words)}
	b.ReportAllocs()
	for b.Loop() {
		if matches, err := r.Matches(subject); matches || err != nil {
			b.Fatal(matches, err)
		}
	}
}
