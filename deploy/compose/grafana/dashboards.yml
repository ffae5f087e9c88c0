apiVersion: 1
providers:
  - { name: ringcdn, type: file, options: { path: /var/lib/dashboards } }
