package e2e

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
)

func TestGraphQLReadAdmitsOnlyQueriesAtEachProvider(t *testing.T) {
	b := start(t)
	for provider, path := range map[string]string{"gitlab": "/api/graphql", "linear": "/graphql", "newrelic": "/graphql", "shopify": "/admin/api/2026-10/graphql.json"} {
		credential := object{"id": provider, "provider": provider, "secret": "key-0123456789abcdef-" + provider}
		if provider == "shopify" {
			credential["hosts"] = []string{"acme.myshopify.com"}
		}
		b.operate("POST", "/aivault/credentials", credential).wantStatus(201)
		post, get := "POST "+path+" ", "GET "+path+"?query="
		g := b.limited(provider, object{"capabilities": []string{provider + "/graphql-read"}})
		g.passesAll(
			post+`{"query":"{ viewer { id } }"}`,
			post+`{"query":"query mutation { mutation: viewer { ...F } } fragment F on User { id }","variables":{"text":"mutation { a }"}}`,
			post+`{"query":"query A { a } query B { b }","operationName":"B"}`,
			post+`[{"query":"{ a }"},{"query":"{ b }"}]`,
		)
		g.stopsAll("",
			post+`{"query":"mutation { remove }"}`,
			post+`{"query":"mutation query { query: remove }"}`,
			post+`{"query":"fragment F on Mutation { remove } mutation { ...F }"}`,
			post+`{"query":"query A { a } mutation B { remove }","operationName":"B"}`,
			post+`{"query":"subscription { changes }"}`,
			post+`[{"query":"{ a }"},{"query":"mutation { remove }"}]`,
			post+`{"query":"{ a }","_json":[{"query":"mutation { remove }"}]}`,
			post+`{"query":"{ a }","query":"mutation { remove }"}`,
			post+`{"extensions":{"persistedQuery":{"version":1,"sha256Hash":"abc"}}}`,
			post+"query="+url.QueryEscape("mutation { remove }"),
			"POST "+path+"?query="+url.QueryEscape("mutation { remove }")+` {"query":"{ a }"}`,
			get+url.QueryEscape("mutation { remove }"),
		)
		if provider == "gitlab" {
			g.passes(get + url.QueryEscape("{ a }"))
		}
		// A query can reveal secrets at these providers, so a scope of the whole provider has none.
		b.limited(provider, object{}).stops("", post+`{"query":"{ viewer { id } }"}`)
	}
	b.limited("linear", object{"capabilities": []string{"linear/graphql"}}).passes(`POST /graphql {"query":"mutation { remove }"}`)
}

func needAWSCLI(b *broker) {
	b.needs("aws")
	b.env = append(b.env, "AWS_EC2_METADATA_DISABLED=true", "AWS_DEFAULT_REGION=us-east-1", "AWS_MAX_ATTEMPTS=1")
}

// awsActionsSeen lists the actions that reached the upstream.
func awsActionsSeen(b *broker) string {
	var actions []string
	for _, r := range b.up.seen() {
		_, action, inHeader := strings.Cut(r.Header.Get("X-Amz-Target"), ".")
		if !inHeader {
			action = must(url.ParseQuery(string(r.body))).Get("Action")
		}
		actions = append(actions, action)
	}
	return strings.Join(actions, " ")
}

func TestTheAWSCLIReadsAndWritesApart(t *testing.T) {
	for part, want := range map[string]string{"read": "Scan ListQueues ListTopics", "write": "ExecuteStatement ReceiveMessage Publish"} {
		t.Run(part, func(t *testing.T) {
			b := startAWS(t)
			needAWSCLI(b)
			// Version 1 of the CLI passes over AWS_ENDPOINT_URL for SQS, in favour of an old host name, unless it has the flag.
			b.cli("run", "-c", "aws/dynamodb-"+part, "aws/sqs-"+part, "aws/sns-"+part, "--", "sh", "-c", `: "${AWS_ENDPOINT_URL:?}"
				aws dynamodb scan --table-name orders
				aws dynamodb execute-statement --statement 'DELETE FROM orders WHERE id = 1'
				aws --endpoint-url "$AWS_ENDPOINT_URL" sqs list-queues
				aws --endpoint-url "$AWS_ENDPOINT_URL" sqs receive-message --queue-url "$AWS_ENDPOINT_URL/123456789012/jobs"
				aws sns list-topics
				aws sns publish --topic-arn arn:aws:sns:eu-west-1:123456789012:news --message hello
				true`)
			equal(t, "actions", awsActionsSeen(b), want)
		})
	}
}

func TestAnAWSActionCannotPassForAnother(t *testing.T) {
	b := startAWS(t)
	target := func(action string) []string {
		return []string{"X-Amz-Target", "AmazonSQS." + action, "Content-Type", "application/x-amz-json-1.0"}
	}
	g := b.limited("aws", object{"capabilities": []string{"aws/sqs-read"}})
	g.passes("POST / {}", target("ListQueues")...)
	g.passesAll("POST / Action=ListQueues", "POST /?Action=ListQueues")
	g.stops("", "POST / {}", target("PurgeQueue")...)
	g.stops("", "POST / {}", target("AnActionOfNextYear")...)
	g.stops("", "POST /?Action=PurgeQueue {}", target("ListQueues")...)
	g.stops("", "POST / Action=PurgeQueue", "X-Amz-Target", "AmazonSQS.ListQueues")
	g.stopsAll("",
		"POST / Action=PurgeQueue",
		"POST /?Action=ListQueues Action=PurgeQueue",
		"POST / Action=ListQueues&Action=PurgeQueue",
		"POST / Action=ListQueues&action=PurgeQueue",
		"POST /service/AmazonSQS/operation/PurgeQueue Action=ListQueues",
	)
	whole := b.limited("aws", object{"capabilities": []string{"aws/sqs"}})
	whole.passesAll("POST / Action=ListQueues", "POST / Action=PurgeQueue", "POST /")
}

func TestTheAWSCLIStaysInItsBucket(t *testing.T) {
	b := startAWS(t)
	needAWSCLI(b)
	b.write("a.txt", "some text")
	out := b.cli("run", "-c", "aws/s3", "--only", "bucket=bucket", "--", "sh", "-ec", `: "${AWS_ENDPOINT_URL:?}"
		aws s3 cp a.txt s3://bucket/dir/a.txt
		aws s3 cp s3://bucket/dir/a.txt s3://bucket/b.txt
		aws s3 cp a.txt s3://payroll/ || echo upload refused
		aws s3api copy-object --copy-source payroll/a.txt --bucket bucket --key c.txt || echo copy refused
		aws s3 ls s3://bucket`)
	contains(t, out, "upload refused", "copy refused", " 9 b.txt")
	for _, r := range b.up.seen() {
		lacks(t, r.RequestURI+r.Header.Get("X-Amz-Copy-Source"), "payroll")
	}
}

func TestAnS3GrantStaysInItsBucketInEverySpelling(t *testing.T) {
	b := start(t)
	b.store("aws", "aws", awsSecret())
	b.up.handle(func(http.ResponseWriter, *http.Request) {})
	g := b.limited("aws", object{"capabilities": []string{"aws/s3"}, "only": object{"bucket": []string{"reports"}}})
	g.passesAll("GET /reports?list-type=2", "HEAD /reports/a", "PUT /reports/dir/100%25.txt text", "POST /reports?delete <Delete/>", "DELETE /reports/a")
	g.stopsAll(reachesAnother, "GET /payroll/a", "GET /reports-old/a", "PUT /%70ayroll/a text", "POST /payroll?delete <Delete/>")
	for _, form := range []string{"NAME/a", "/NAME/dir/a%20b?versionId=1", "NAME%2Fa"} {
		g.passes("PUT /reports/b", "X-Amz-Copy-Source", strings.Replace(form, "NAME", "reports", 1))
		g.stops(reachesAnother, "PUT /reports/b?partNumber=1&uploadId=u", "X-Amz-Copy-Source", strings.Replace(form, "NAME", "payroll", 1))
	}
	for _, source := range []string{"reports/../payroll/a", "%70ayroll/a", "arn:aws:s3:eu-west-1:123456789012:accesspoint/payroll/object/a"} {
		g.stops(reachIsUnknown, "PUT /reports/b", "X-Amz-Copy-Source", source)
	}
	g.stopsAll(reachIsUnknown,
		"GET /",
		"PUT /reports/b?X-Amz-Copy-Source=payroll/a",
		"PUT /reports?replication <ReplicationConfiguration/>",
		"PUT /reports/?logging <BucketLoggingStatus/>",
		"PUT /reports?policy {}",
		"PUT /reports//?policy {}",
		"POST /reports/a?restore <RestoreRequest/>",
	)
}
