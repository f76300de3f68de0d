package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// nginxConfig makes nginx as fast as it can be: it uses every core, writes no log, keeps connections for ever, and streams bodies in
// large pieces.
const nginxConfig = `
daemon off;
worker_processes auto;
pid nginx.pid;
error_log stderr;
events { worker_connections 1024; }
http {
	access_log off;
	client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
	keepalive_requests 1000000000;
	client_max_body_size 0;
	client_body_buffer_size 64k;
	upstream api { server %[2]s; keepalive 64; keepalive_requests 1000000000; }
	server {
		listen %[1]s reuseport; # or one worker takes most connections
		location / {
			proxy_pass https://api;
			proxy_http_version 1.1;
			proxy_set_header Connection "";
			proxy_set_header Host %[3]s;
			proxy_set_header Authorization "Bearer %[4]s";
			proxy_ssl_protocols TLSv1.3;
			proxy_ssl_server_name on;
			proxy_ssl_name %[3]s;
			proxy_ssl_verify on;
			proxy_ssl_trusted_certificate %[5]s;
			proxy_request_buffering off;
			proxy_buffering off;
			proxy_buffer_size 64k;
			proxy_buffers 4 64k;
		}
	}
}
`

func findNginx() (path, version string, err error) {
	for _, name := range []string{"nginx", "/usr/sbin/nginx"} {
		if path, err := exec.LookPath(name); err == nil {
			out, err := exec.Command(path, "-v").CombinedOutput()
			return path, strings.TrimSpace(strings.TrimPrefix(string(out), "nginx version:")), err
		}
	}
	return "", "", errors.New("nginx is the yardstick, and is neither on the PATH nor in /usr/sbin; install it, as with `apt-get install nginx-light`")
}

func startNginx(ctx context.Context, binary, dir, upstream string) (*process, error) {
	// nginx cannot choose a port itself.
	listener, err := net.Listen("tcp", anyPort)
	if err != nil {
		return nil, err
	}
	address := listener.Addr().String()
	_ = listener.Close()
	config := filepath.Join(dir, "nginx.conf")
	if err := os.WriteFile(config, fmt.Appendf(nil, nginxConfig, address, upstream, http1Host, upstreamKey, certFile), 0o600); err != nil {
		return nil, err
	}
	return launch(ctx, "nginx", dir, []string{binary, "-p", dir, "-c", config}, nil, func(string) string {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return ""
		}
		_ = conn.Close()
		return address
	})
}
